from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from detmon.results import tables
from detmon.store import checkpoints, segments, serialization, upkeep

KIND = segments.KINDS["stations"]
NAMES = [f"S{i}" for i in range(300)]


def polls(first, last):
    """Each row's volume tells its station and its poll."""
    times, stations = np.repeat(np.arange(first, last), len(NAMES)), np.tile(np.arange(len(NAMES)), last - first)
    columns = {"timestamp": times * 30, "station": np.array(NAMES)[stations], "volume": stations * 1000.0 + times}
    return pa.table([columns.get(f.name, pa.nulls(len(times), f.type)) for f in KIND.schema], KIND.schema.names).cast(
        KIND.schema
    )


def write_as_the_first_release(path, table):
    """Shelves of 32, whose width is not noted."""
    table, shelves = tables.plain(table), table["volume"].to_numpy() // 32_000
    with pq.ParquetWriter(path, serialization.stamped(table.schema, shelves=list(range(10)))) as writer:
        for shelf in range(10):
            writer.write_table(table.filter(shelves == shelf))


def volumes(path, start, end, stations=None):
    names = None if stations is None else pa.array([NAMES[i] for i in stations])
    wanted = segments.Wanted(start * 30, end * 30, names, None if stations is None else np.array(stations))
    return sorted(pa.concat_tables(segments.read(path, KIND, wanted))["volume"].to_pylist())


def test_files_with_shelves_of_any_width_merge_into_one_that_finds_every_row(tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "_LEAST_GROUP_ROWS", 1000)
    monkeypatch.setattr(segments, "_FOOTER_ROWS", 1)
    numbers = {name: i for i, name in enumerate(NAMES)}
    old, wide, merged = (tmp_path / name for name in ("old", "wide", "merged"))
    write_as_the_first_release(old, polls(0, 10))
    segments.write(wide, KIND, [serialization.pack(polls(10, 17))], numbers, 7 * 300)
    segments.write(merged, KIND, [old, wide, serialization.pack(polls(17, 20))], numbers, 20 * 300)

    assert [pq.read_metadata(path).num_row_groups for path in (old, wide, merged)] == [10, 3, 6]
    for path, first, last in ((old, 0, 10), (wide, 10, 17), (merged, 0, 20)):
        assert volumes(path, 0, 99) == sorted(polls(first, last)["volume"].to_pylist())
        assert volumes(path, first + 1, first + 2) == [i * 1000 + first + 1 for i in range(300)]
        for station in (0, 31, 32, 52, 53, 141, 142, 299):
            assert volumes(path, 0, 99, [station]) == [station * 1000 + poll for poll in range(first, last)]


@pytest.mark.parametrize(("lanes", "minutes"), [(10_000, [60]), (50_000, [30, 30])])
def test_half_hours_are_merged_only_where_an_hour_would_be_too_large(lanes, minutes):
    files = [SimpleNamespace(start=start, rows=15 * lanes, path="file") for start in range(0, 5400, 300)]
    assert [5 * len(group) for group in upkeep.plan(files[:14], 4200, False)] == minutes
    assert len(list(upkeep.plan(files[:7], 2100, False))) == len(minutes) - 1


def test_a_checkpoint_gives_back_arrays_of_any_layout(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_PIECE_BYTES", 64)
    records = np.zeros(50, [("flag", "?"), ("sums", "f4", (2, 3))])
    records["sums"] = np.arange(300).reshape(50, 2, 3)
    arrays = {"field": records["sums"], "by column": np.arange(60).reshape(6, 10).T, "empty": np.zeros((0, 4))}
    checkpoints.draft(tmp_path, arrays)
    checkpoints.publish(tmp_path, 60)
    saved = checkpoints.read(checkpoints.listed(tmp_path)[60])
    assert list(saved) == list(arrays)
    for name, array in arrays.items():
        np.testing.assert_array_equal(saved[name], array, strict=True)
