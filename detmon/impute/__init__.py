"""Fills gaps, and names the method behind each filled value."""

import numpy as np

from detmon.config import Config
from detmon.impute.speed import Lengths, speed_error
from detmon.inventory import Network
from detmon.localtime import DAY, local_second
from detmon.model import SPEED, VOLUME, Block, Checked, Filled
from detmon.state import State

# Positions are stored, so add to the end only.
SOURCES = (
    "none",
    "measured",
    "estimated",
    "within_station",
    "average",
    "linear",
    "factor",
    "temporal",
    "temporal_spatial",
    "learned",
    "history",
)


class Imputer:
    def __init__(self, network: Network, poll: int, config: Config, state: State) -> None:
        self._network, self._zone = network, config.timezone
        self._lengths = Lengths(network, poll, state)

    def process(self, block: Block, checked: Checked) -> Filled:
        values, net = checked.good.copy(), self._network
        source, error = np.isfinite(values).astype(np.uint8), values * 0
        for rows, _ in block.periods(900):
            hour = local_second(block.start + rows.start * block.poll, self._zone) % DAY // 3600
            speed, _ = self._lengths.process(values[:, rows].copy(), checked.learnable[rows].copy(), hour)
            at = np.isnan(values[SPEED, rows]) & np.isfinite(speed)
            values[SPEED, rows][at], source[SPEED, rows][at] = speed[at], 2
            error[SPEED, rows][at] = speed_error(speed[at], values[VOLUME, rows][at])
        seen = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            mean = net.station_sum(np.nan_to_num(values)) / net.station_sum(seen.astype(np.float32))
        gaps = ~seen
        gaps[SPEED] &= values[VOLUME] != 0
        f, t, lane = np.nonzero(gaps)
        own = net.station_of[lane]
        sides = []
        for step in (np.append(net.neighbour(-1), -1), np.append(net.neighbour(1), -1)):
            at = step[own]
            for _ in range(5):
                at = np.where(np.isnan(mean[f, t, at]) | checked.misplaced[t, at], step[at], at)
            sides.append((np.where(at < 0, np.nan, mean[f, t, at]), np.abs(net.miles[at] - net.miles[own]) + 0.01))
        (up, a), (down, b) = sides
        up, down = np.where(np.isnan(up), down, up), np.where(np.isnan(down), up, down)
        within = np.isfinite(mean[f, t, own])
        fill = np.where(within, mean[f, t, own], up + (down - up) * np.where(up == down, 0, a / (a + b)))
        values[f, t, lane], source[f, t, lane] = fill, np.where(within, 3, 5) * np.isfinite(fill)
        spread = np.where(within, 0, 0.4 * np.abs(up - down))
        error[f, t, lane] = np.hypot(np.where(f == SPEED, 6 + 0 * fill, np.sqrt(np.abs(fill) + 1)), spread)
        return Filled(values, source, error)
