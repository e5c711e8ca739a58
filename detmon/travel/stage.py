"""The engine's last stage."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from detmon.config import Config
from detmon.inventory import Network
from detmon.model import Block, Checked, Filled, StationValues
from detmon.state import State
from detmon.travel.posting import sign_message
from detmon.travel.routes import list_routes
from detmon.travel.schema import COVERAGE_SCHEMA, SCHEMA


class Travel:
    def __init__(self, network: Network, poll: int, config: Config, state: State) -> None:
        self.network, self.settings = network, config.travel
        self.routes = list_routes(network, config.travel)
        self.last = state.array("travel.last", (2, "station"), np.float32, np.nan)

    def process(self, block: Block, checked: Checked, filled: Filled) -> tuple[StationValues, pa.Table]:
        net = self.network
        known = np.isfinite(filled.values)
        weight = np.where(known[2], np.where(known[0], filled.values[0], 1), 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            values = net.station_sum(np.nan_to_num(filled.values)) / net.station_sum(known.astype(np.float32))
            values[0] *= net.lane_count
            values[2] = net.station_sum(np.nan_to_num(filled.values[2]) * weight) / net.station_sum(weight)
        observed = (net.station_sum((checked.status < 2).astype(np.float32)) / net.lane_count).astype(np.float32)
        series = np.concatenate([self.last[:, None], np.stack([values[2], observed])], axis=1)
        self.last[:] = series[:, -1]
        issued = np.arange(block.start // 60 * 60 + 60, block.end + 1, 60)
        speed, seen = np.nan_to_num(series[:, (issued - block.start) // block.poll])
        pace = 60 / np.where(speed > 0, speed, 60)
        rows = []
        for route in self.routes:
            at = [net.station_index[s] for s in route.stations]
            minutes = ((pace[:, at][:, 1:] + pace[:, at][:, :-1]) / 2 * np.diff(net.miles[at])).sum(1)
            for t, m, o in zip(issued.tolist(), minutes.tolist(), seen[:, at].mean(1).tolist(), strict=True):
                verdict = "post" if o > 0.8 else "caution" if o > 0.5 else "withhold"
                message = "" if verdict == "withhold" else sign_message(m, self.settings)
                row = (t, route.id, m, m * 0.9, m * 1.1, message, verdict, f"{o:.0%} of lanes report", route.miles, o)
                rows.append(dict(zip(SCHEMA.names, (*row, 0.0, "", "", ""), strict=True)))
        rows.sort(key=lambda row: row["timestamp"])
        return StationValues(values, observed), pa.Table.from_pylist(rows, SCHEMA)

    def priorities(self, failures: Mapping[str, np.ndarray]) -> dict[str, float]:
        return {}

    def coverage(self) -> pa.Table:
        return COVERAGE_SCHEMA.empty_table()
