"""The averages behind the charts."""

import numpy as np
import pytest

from detmon.checks import load_rules
from detmon.config import Config
from detmon.engine import Engine
from detmon.model import OCCUPANCY, SPEED, VOLUME, Status
from detmon.report import sketch as sketches
from detmon.report.sketch import CLEANED, EXPECTED, RAW, Sketch
from detmon.simulate import Fault, Simulation
from tests.report.support import cleaned

ROAD = Simulation(stations=3, lanes=2, hours=30, faults=[Fault("no_data", "S02", 1, at=10, hours=1)])


def sketched(simulation, seconds):
    engine = Engine(simulation.network, simulation.poll, Config(), load_rules("default"))
    sketch = Sketch(simulation.network, simulation.poll)
    for block in simulation.blocks(seconds):
        sketch.add(engine.process(block))
    return sketch


@pytest.fixture(scope="module")
def sketch():
    return sketched(ROAD, 7000)


def test_bins_widen_and_hold_mean_volume_and_occupancy_and_speed_weighted_by_volume(sketch):
    volume, occupancy, speed = ROAD.block().values[:, :, 0].reshape(3, -1, 10)
    assert (sketch.start, sketch.step, sketch.end) == (ROAD.start, 300, ROAD.end)
    raw, busy = sketch.lane(RAW, 0), volume.sum(axis=1) > 0
    assert raw[VOLUME] == pytest.approx(volume.mean(axis=1), rel=1e-4)
    assert raw[OCCUPANCY] == pytest.approx(occupancy.mean(axis=1), rel=1e-4)
    assert raw[SPEED, busy] == pytest.approx(np.nansum(speed * volume, 1)[busy] / volume.sum(1)[busy], rel=1e-4)


def test_a_silent_lane_is_a_gap_not_an_empty_road(sketch):
    silent = slice(120, 132)
    assert np.isnan(sketch.lane(RAW, 2)[:, silent]).all()
    assert (sketch.lane(CLEANED, 2)[VOLUME, silent] > 0).all()
    assert (sketch.station_status([1])[Status.MISSING, 0, silent] == 0.5).all()


def test_reading_rows_back_gives_what_was_sketched_on_the_way(sketch, tmp_path):
    read = Sketch.read(cleaned(ROAD, tmp_path), ["S02"], (ROAD.start, ROAD.end), ["S02"])
    for kind in (RAW, CLEANED, EXPECTED):
        assert np.isfinite(read.lane(kind, 0)).any()
        np.testing.assert_allclose(read.lane(kind, 0), sketch.lane(kind, 2), atol=0.06)
    np.testing.assert_allclose(read.lane_status(0), sketch.lane_status(2))


def test_a_long_span_keeps_its_latest_hours_in_the_same_memory(monkeypatch):
    monkeypatch.setattr(sketches, "MOST_BINS", 25)
    sketch = sketched(ROAD, 3600)
    assert (sketch.start, sketch.step, sketch.end) == (ROAD.at(5), 3600, ROAD.end)
    hourly = ROAD.block(ROAD.at(5)).values[VOLUME, :, 0].reshape(25, -1).mean(axis=1)
    assert sketch.lane(RAW, 0)[VOLUME] == pytest.approx(hourly, rel=1e-4)
