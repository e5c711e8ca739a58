"""Prometheus metrics. Each scrape builds them from the latest snapshot, so a series goes away with its detector."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric, SummaryMetricFamily
from prometheus_client.registry import Collector

from detmon.inventory import Network
from detmon.live import Live, Snapshot, Vitals
from detmon.model import CAUSES, STATUSES, Failure
from detmon.serve.routes import current_estimates
from detmon.serve.status import by_corridor, count_lanes
from detmon.travel import VERDICTS

# Counters start at 0, or Prometheus could not see their first increase.
_TROUBLES = ("disk", "database", "checkpoint", "clock", "backlog", "inventory")
_PARTS = ("cycle", "source", "store", "mail", "reload")
_LANE_LABELS = ("corridor", "station", "lane")

Series = Mapping[Any, float]  # by a label's value, or a tuple of them


def registry_of(live: Live) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Collector(live))
    ProcessCollector(registry=registry)
    return registry


class _Collector(Collector):
    def __init__(self, live: Live) -> None:
        self._live = live
        self._started = time.monotonic()
        self._version = version("detmon")

    def collect(self) -> Iterator[Metric]:
        live = self._live
        snapshot, vitals, now = live.snapshot(), live.vitals(), live.now()
        waited = round(time.monotonic() - self._started)
        ages = {source: waited if t is None else now - t for source, t in vitals.newest_reading.items()}
        yield _gauge("build_info", "The version that is running.", ["version"], {self._version: 1})
        yield _gauge("alive", "1 while the cycle makes progress.", [], {(): live.alive()})
        yield _gauge(
            "feed_age_seconds", "The age of a source's newest reading, or the wait for its first.", ["source"], ages
        )
        yield from _daemon(vitals)
        if snapshot is not None:
            yield _gauge("poll_seconds", "The poll interval.", [], {(): snapshot.poll})
            yield _gauge("lag_seconds", "How far results trail the clock.", [], {(): now - snapshot.time})
            yield from _lanes(snapshot, live.config.server.metrics_by)
            yield from _findings(snapshot)
            yield from _routes(current_estimates(live))


def _daemon(vitals: Vitals) -> Iterator[Metric]:
    yield SummaryMetricFamily(
        "detmon_cycle_seconds", "Time spent in cycles.", vitals.cycles, vitals.cycle_seconds_total
    )
    yield _gauge("last_cycle_seconds", "How long the last cycle took.", [], {(): vitals.last_cycle_seconds})
    troubles = dict.fromkeys(_TROUBLES, 0) | dict.fromkeys(vitals.troubles, 1)
    yield _gauge("trouble", "1 while a condition keeps the daemon from being ready.", ["condition"], troubles)
    yield _counter("errors", "Errors, by the part that met them.", ["part"], _from_zero(_PARTS, vitals.errors))
    yield _counter("readings", "Readings that arrived, by what became of them.", ["source", "outcome"], vitals.readings)
    set_aside = _from_zero(list(vitals.newest_reading), vitals.files_set_aside)
    yield _counter("files_set_aside", "Files that could not be read.", ["source"], set_aside)
    yield _counter("mails", "Attempts to send mail.", ["outcome"], _from_zero(["sent", "failed"], vitals.mails))
    if vitals.last_mail_at is not None:
        yield _gauge("last_mail_timestamp_seconds", "When mail last went out.", [], {(): vitals.last_mail_at})


def _lanes(snapshot: Snapshot, by: str) -> Iterator[Metric]:
    labels = _LANE_LABELS[: _LANE_LABELS.index(by) + 1]
    keys, group = _groups(snapshot.network, by)

    def counted(codes: np.ndarray, names: Sequence[str], zeros: bool) -> Series:
        counts = count_lanes(group, len(keys), codes, len(names))
        rows, columns = np.nonzero((zeros | (counts > 0)) & (np.array(names) != ""))
        found = zip(rows.tolist(), columns.tolist(), counts[rows, columns].tolist(), strict=True)
        return {(*keys[row], names[column]): count for row, column, count in found}

    statuses = counted(snapshot.status, STATUSES, zeros=by != "lane")
    yield _gauge("lanes", "Lanes by the status of their latest reading.", [*labels, "status"], statuses)
    causes = counted(snapshot.cause, CAUSES, zeros=False)
    yield _gauge("failed_lanes", "Lanes inside an open failure.", [*labels, "cause"], causes)
    filled = dict(zip(keys, (np.bincount(group, snapshot.filled) / np.bincount(group)).tolist(), strict=True))
    yield _gauge("filled_ratio", "The share of lanes with a value filled in at the latest poll.", labels, filled)
    corridors = {key[0] for key in keys}
    hits = {key: count for key, count in snapshot.rule_hits.items() if key[0] in corridors}
    yield _counter("rule_hits", "Readings on which a rule fired.", ["corridor", "rule"], hits)


def _groups(network: Network, by: str) -> tuple[list[tuple[str, ...]], np.ndarray]:
    """Each group's label values, and each lane's group."""
    if by == "corridor":
        names, group = by_corridor(network)
        return [(name,) for name in names], group
    stations: list[tuple[str, ...]] = [(station.corridor, station.id) for station in network.stations]
    if by == "station":
        return stations, network.station_of
    lanes = zip(network.station_of.tolist(), network.lanes, strict=True)
    return [(*stations[at], str(lane.lane)) for at, lane in lanes], np.arange(len(network.lanes))


def _findings(snapshot: Snapshot) -> Iterator[Metric]:
    failures = Counter((f.corridor, f.level, f.cause, f.kind, _handling(f)) for f in snapshot.failures)
    yield _gauge("open_failures", "Open failures.", ["corridor", "level", "cause", "kind", "handling"], failures)
    problems = Counter(problem.kind for problem in snapshot.problems)
    yield _gauge("configuration_problems", "Problems with the inventory or the routes.", ["kind"], problems)


def _handling(failure: Failure) -> str:
    return "muted" if failure.muted else "acknowledged" if failure.acknowledged else "none"


def _routes(estimates: list[dict[str, Any]]) -> Iterator[Metric]:
    # A withheld time is no time: a graph should show a gap, not the last number.
    shown = [row for row in estimates if row["verdict"] != "withhold"]
    for name, column, meaning in (
        ("route_travel_seconds", "minutes", "The travel time, unless it is withheld."),
        ("route_travel_low_seconds", "low", "The low end of the travel time's range."),
        ("route_travel_high_seconds", "high", "The high end of the travel time's range."),
    ):
        yield _gauge(name, meaning, ["route"], {row["route"]: round(row[column] * 60, 1) for row in shown})
    verdicts = {(row["route"], verdict): row["verdict"] == verdict for row in estimates for verdict in VERDICTS}
    yield _gauge("route_verdict", "1 for the route's verdict now, 0 for the other two.", ["route", "verdict"], verdicts)


def _from_zero(keys: Sequence[str], counts: Mapping[str, int]) -> Series:
    return dict.fromkeys(keys, 0) | dict(counts)


def _gauge(name: str, meaning: str, labels: Sequence[str], series: Series) -> Metric:
    return _with(GaugeMetricFamily(f"detmon_{name}", meaning, labels=labels), series)


def _counter(name: str, meaning: str, labels: Sequence[str], series: Series) -> Metric:
    return _with(CounterMetricFamily(f"detmon_{name}", meaning, labels=labels), series)


def _with(family: GaugeMetricFamily | CounterMetricFamily, series: Series) -> Metric:
    for key, value in series.items():
        family.add_metric((key,) if isinstance(key, str) else key, value)
    return family
