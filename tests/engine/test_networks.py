"""Totals, mixed intervals, ramps and HOV lanes, on simulated traffic."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from detmon.config import Config
from detmon.engine.checks import load_rules
from detmon.engine.impute import SOURCES
from detmon.engine.intervals import due
from detmon.engine.pipeline import Engine
from detmon.engine.types import OCCUPANCY, SPEED, VOLUME, Block, Status
from detmon.road.network import Lane, Network, Station
from detmon.simulate import Fault, Incident, Simulation

INTERVALS = {"S02": 60, "S04": 300, "S05": 300, "S07": 3600, "S09": 30}


def published(road, intervals=None, totals=None):
    """The road's network and readings, with some stations summed over time, and some over `totals[id]` lanes."""
    intervals, totals, block = intervals or {}, totals or {}, road.block()
    stations, lanes, columns = [], [], []
    for s, station in enumerate(road.network.stations):
        own, polls = road.network.columns(s), intervals.get(station.id, road.poll) // road.poll
        values = block.values[:, :, own].reshape(3, -1, polls, road.lanes)
        axes = (1, 2) if station.id in totals else (1,)
        volume = values[VOLUME].sum(axes)
        with np.errstate(invalid="ignore"):
            speed = np.nansum(values[VOLUME] * values[SPEED], axes) / volume * ("speed" in road.fields or np.nan)
        summed = np.stack([volume, values[OCCUPANCY].mean(axes), speed]).reshape(3, len(volume), -1)
        columns.append(np.full((3, len(block), summed.shape[2]), np.nan, np.float32))
        columns[-1][:, polls - 1 :: polls] = summed
        stations.append(replace(station, interval=intervals.get(station.id, 0)))
        total = [Lane(station.id, 1, total=True, covers=totals.get(station.id))]
        lanes += total if station.id in totals else road.network.lanes[own]
    return Network(stations, lanes), Block(block.start, road.poll, np.concatenate(columns, axis=2))


def engine(network, poll):
    return Engine(network, poll, Config(), load_rules("default"))


def structural(results):
    return [(f.station, f.lane, f.cause) for f in results.failures if f.kind == "structural"]


@cache
def mixed(*faults):
    road = Simulation(stations=10, lanes=2, poll=10, hours=40, faults=faults)
    intervals = {station.id: 20 for station in road.network.stations} | INTERVALS
    return road, *published(road, intervals, {"S03": 2, "S05": 2, "S08": 0})


FAULTS = (
    Fault("no_data", "S04", None, 30, 2),
    Fault("dead", "S02", 1, 33, 2),
    Fault("count_bias", "S07", 1, 30, 10, 0.5),
)


def test_sound_stations_of_every_kind_keep_their_counts_and_raise_nothing():
    _, network, block = mixed()
    results = engine(network, 10).process(block)
    expected = due(block, network.intervals(10)[network.station_of])
    assert results.failures == []
    assert np.array_equal(results.filled.values[VOLUME], block.values[VOLUME], equal_nan=True)
    assert np.array_equal(results.checked.status == Status.MISSING, ~expected)
    assert set(results.days["grade"].to_pylist()) == {"good"}
    assert results.days["hours"].to_pylist() == pytest.approx([24] * len(network.lanes))


def test_slow_stations_fail_with_their_true_times_and_are_filled_at_their_own_interval():
    road, network, block = mixed(*FAULTS)
    results = engine(network, 10).process(block)
    assert sorted(structural(results)) == [("S02", 1, "dead"), ("S04", None, "no_data"), ("S07", 1, "count_bias")]
    spans = {f.cause: (f.start, f.end) for f in results.failures}
    assert (spans["no_data"], spans["dead"]) == ((road.at(30), road.at(32)), (road.at(33), road.at(35)))
    dark = (slice(30 * 360, 32 * 360), network.columns(3))
    filled, truth = results.filled.values[VOLUME][dark], mixed()[2].values[VOLUME][dark]
    assert np.array_equal(np.isnan(filled), np.isnan(truth))
    assert np.nanmean(np.abs(filled / truth - 1)) < 0.1
    assert {SOURCES[code] for code in np.unique(results.filled.source[VOLUME][dark])} >= {"learned"}


def test_neither_chunking_nor_a_restart_changes_a_mixed_run():
    _, network, block = mixed(*FAULTS)
    block = block.part(slice(28 * 360, 36 * 360))
    whole, parts, saved = engine(network, 10), [], None
    results = whole.process(block)
    for rows in map(slice, *zip(*pairwise([0, 1, 2, 7, 359, 361, 745, 746, 1999, len(block)]), strict=True)):
        running = engine(network, 10)
        if saved:
            running.restore(saved)
        parts.append(running.process(block.part(rows)))
        saved = running.export()
    for name in ("values", "source", "error"):
        joined = np.concatenate([getattr(part.filled, name) for part in parts], axis=1)
        assert np.array_equal(joined, getattr(results.filled, name), equal_nan=True)
    assert [n for n, x in whole.export().items() if not np.array_equal(x, saved[n], equal_nan=True)] == []


@pytest.mark.parametrize(("fields", "known_from"), [(("volume", "occupancy", "speed"), 6), (("volume", "speed"), 24)])
def test_the_lanes_behind_a_total_are_inferred_and_the_limits_follow_them(fields, known_from):
    road = Simulation(stations=3, lanes=4, poll=300, hours=36, fields=fields)
    network, block = published(road, totals=dict.fromkeys(road.network.station_index, 0))
    block.values[VOLUME, -1, 1] = 4 * 4000 / 12
    running = engine(network, 300)
    checked = running.process(block).checked
    assert (checked.lanes[0] == 0).all() and (checked.lanes[known_from * 12 :] == 4).all()
    assert np.argwhere(checked.status != Status.OK).tolist() == [[len(block) - 1, 1]]
    assert [(p.kind, p.detail[-10:]) for p in running.problems()] == [("lanes_inferred", "suggests 4")] * 3


def test_the_evidence_on_a_total_speaks_of_the_station():
    faults = [Fault("count_bias", "S03", None, 32, 6, 0.6), Fault("no_data", "S06", None, 20, 1)]
    road = Simulation(stations=7, poll=300, hours=38, faults=faults)
    network, block = published(road, totals=dict.fromkeys(road.network.station_index, 3))
    failures = engine(network, 300).process(block).failures
    assert [(f.cause, f.lanes) for f in failures] == [("no_data", 3), ("count_bias", 3)]
    assert all(f.evidence.startswith("the station") and "lane" not in f.evidence for f in failures)


@pytest.mark.parametrize("measured", [True, False])
def test_a_detour_by_measured_ramps_is_no_count_bias(measured):
    """From 09:00 on day two, a third of the traffic leaves before S04 and comes back after it."""
    road = Simulation(stations=7, lanes=1, poll=60, hours=40)
    values, random, own = road.block().values, np.random.default_rng(0), road.network.columns(3)
    share = np.where(np.arange(values.shape[1]) < 33 * 60, 0.02, 0.35)[:, None]
    leaving = random.binomial(values[VOLUME, :, own].astype(int), share)
    values[:2, :, own] *= 1 - leaving / np.maximum(values[VOLUME, :, own], 1)
    stations, lanes = list(road.network.stations), list(road.network.lanes)
    for kind in ("off-ramp", "on-ramp") * measured:
        stations.insert(1, Station(kind, "C1", road.network.stations[3].milepost, type=kind))
        lanes.append(Lane(kind, 1, type=kind))
    network = Network(stations, lanes)
    placed = np.full((3, values.shape[1], len(lanes)), np.nan, np.float32)
    placed[VOLUME] = leaving.sum(axis=1, keepdims=True)
    placed[:, :, [network.lane_index[x.station, x.lane] for x in road.network.lanes]] = values
    found = structural(engine(network, 60).process(Block(road.start, 60, placed)))
    assert {(station, cause) for station, _, cause in found} == (set() if measured else {("S04", "count_bias")})


def edited(network, change):
    """The network after an edit beside S04, and the column in it of each of the old lanes."""
    stations, lanes = list(network.stations), list(network.lanes)
    if change == "station":
        stations.insert(4, Station("new", "C1", stations[3].milepost + 0.2))
        lanes += [Lane("new", 1)]
    else:  # a lane is added on the left, so the others are renumbered
        lanes = [replace(x, lane=x.lane + (x.station == "S04")) for x in lanes] + [Lane("S04", 1, "new")]
    after = Network(stations, lanes)
    return after, [[x.detector for x in after.lanes].index(lane.detector) for lane in network.lanes]


@pytest.mark.parametrize("change", ["station", "lane"])
@pytest.mark.parametrize("cause", ["count_bias", "speed_bias", "copied", "clock_offset"])
def test_an_open_failure_outlives_an_edit_of_the_inventory_and_still_ends_with_its_repair(change, cause):
    fault = Fault(cause, "S04", None if cause == "clock_offset" else 2, at=33, hours=49)
    road = Simulation(stations=7, poll=60, hours=88, faults=[fault])
    network = Network(road.network.stations, [replace(x, detector=f"D{x.key}") for x in road.network.lanes])
    before = engine(network, 60)
    before.check(road.block(end=road.at(37)))
    (opened,) = before.open_failures()

    network, columns = edited(network, change)
    after, rest = engine(network, 60), road.block(road.at(37))
    after.restore(before.export())
    values = np.full((3, len(rest), len(network.lanes)), np.nan, np.float32)
    values[:, :, columns] = rest.values
    (failure,) = [f for f in after.check(replace(rest, values=values)).failures if f.cause != "no_data"]
    assert (failure.id, failure.cause) == (opened.id, cause)
    assert failure.end == pytest.approx(road.at(82), abs=7200 if cause == "clock_offset" else 1800)


def run_whole(road, block=None):
    engine = Engine(road.network, road.poll, Config(), load_rules("default"))
    return engine, engine.process(block or road.block())


def test_a_queue_that_still_stands_after_the_road_has_opened_is_no_failure():
    road = Simulation(stations=14, hours=14, seed=2, incidents=[Incident(1.75, at=12, hours=25 / 60, lanes=3)])
    assert run_whole(road)[1].failures == []


def test_a_feed_that_is_down_does_not_change_what_other_repairs_are_worth():
    faults = [Fault("dead", "S03", 1, at=8, hours=9), Fault("no_data", "S06", None, at=8, hours=9)]
    road = Simulation(stations=8, hours=12, faults=faults)
    silenced = road.block()
    silenced.values[:, -60:] = np.nan
    usual, down = (run_whole(road, block)[0].priorities() for block in (None, silenced))
    assert (len(usual), len(down)) == (2, 3)
    assert {name: down[name] for name in usual} == pytest.approx(usual, rel=0.1)
