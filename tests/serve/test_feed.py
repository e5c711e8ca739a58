import io
import random

import pandas as pd
import pytest

from tests.serve.rig import NORTH, Rig

DAY = "2026-03-02"


def follow(rig, level, query):
    """Every page there is now. Leaves the cursor in `query`."""
    rows = []
    while True:
        page = rig.json(level, **query)
        assert len(page["rows"]) <= query["limit"]
        rows += page["rows"]
        query["cursor"] = page["cursor"]
        if not page["more"]:
            return rows


@pytest.mark.parametrize(("level", "asked", "count"), [("lanes", {}, 40 * 16), ("stations", {"minutes": 5}, 4 * 8)])
def test_a_cursor_skips_and_repeats_nothing_while_data_arrives_and_the_daemon_restarts(tmp_path, level, asked, count):
    dice, rig, query, seen = random.Random(1), Rig(tmp_path), {"start": DAY} | asked, []
    for steps in ([0.5, 3, 0, 2], [7, 0.5, 7]):
        with rig:
            for minutes in steps:
                query["limit"] = dice.choice([3, 7, 16, 33])
                seen += follow(rig.run(minutes), level, query)
            whole = rig.rows(level, start=DAY, **asked)
    assert len(seen) == count
    assert seen == whole


def test_without_a_start_the_latest_complete_interval_is_given(hour):
    assert {row["timestamp"] for row in hour.rows("lanes")} == {f"{DAY}T11:02:00-06:00"}
    assert {row["timestamp"] for row in hour.rows("stations", minutes=15)} == {f"{DAY}T10:45:00-06:00"}


def test_a_span_gives_every_interval_that_it_touches_and_then_no_more(hour):
    query = {"minutes": 5, "station": "S01", "start": f"{DAY}T10:07", "end": f"{DAY}T16:16Z", "limit": 2}
    assert [row["timestamp"][11:16] for row in follow(hour, "stations", query)] == ["10:05", "10:10", "10:15"]
    assert hour.rows("stations", **query) == []


def test_an_offset_whose_plus_sign_was_not_escaped_is_understood(hour):
    rows = hour.http.get(f"/api/v1/stations?start={DAY}T17:30:00+01:00&limit=1").json()["rows"]
    assert rows[0]["timestamp"] == f"{DAY}T10:30:00-06:00"


def test_the_three_formats_hold_the_same_rows_and_cursor(hour):
    query = {"minutes": 1, "corridor": NORTH, "filled": False, "start": DAY, "limit": 200}
    page, csv, parquet = (
        hour.json("lanes", **query),
        *(hour.get("lanes", format=f, **query) for f in ("csv", "parquet")),
    )
    frames = pd.read_csv(io.BytesIO(csv.content)), pd.read_parquet(io.BytesIO(parquet.content))
    frames[1]["timestamp"] = frames[1]["timestamp"].map(pd.Timestamp.isoformat)
    for reply, frame in zip((csv, parquet), frames, strict=True):
        pd.testing.assert_frame_equal(frame, pd.DataFrame(page["rows"]), check_dtype=False)
        assert (reply.headers["detmon-cursor"], reply.headers["detmon-more"]) == (page["cursor"], "true")
    assert set(frames[0]["station"]) == {"S01", "S02", "S03", "S04"}


def test_a_consumer_can_refuse_filled_values(hour):
    filled, measured = (hour.rows("lanes", station="S02", filled=choice) for choice in (True, False))
    assert filled[0]["volume"] is not None
    assert filled[0]["observed"] == 0
    assert [measured[0][name] for name in ("volume", "speed", "speed_source")] == [None, None, "none"]
    assert measured[1] == filled[1]
    stations = hour.rows("stations", station=["S01", "S02"], filled=False)
    assert [(row["speed"] is None, row["observed"]) for row in stations] == [(False, 1), (True, 0.5)]


def test_the_detectors_to_disregard_are_those_that_have_failed(hour):
    reply = hour.json("disregard")
    assert {(row["station"], row["lane"], row["cause"]) for row in reply["rows"]} == {
        ("S02", 1, "no_data"),
        ("S07", 2, "stuck_on"),
    }
    assert reply["as_of"] == f"{DAY}T11:02:30-06:00"


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ({"minutes": 7}, "choose 1, 5, 15"),
        ({"station": "S99"}, "no station 'S99'"),
        ({"corridor": "nowhere"}, "no corridor"),
        ({"start": "yesterday"}, "not a date or time"),
        ({"start": "0001-01-01"}, "1970"),
        ({"start": DAY, "end": DAY}, "must be after"),
        ({"start": "2026-11-01T01:30"}, "add its offset"),
        ({"cursor": "é"}, "did not come from detmon"),
        ({"cursor": "WzMwLCAtMV0"}, "did not come from detmon"),
        ({"fillled": False}, "fillled"),
        ({"limit": 0}, "limit"),
        ({"format": "xml"}, "format"),
    ],
)
def test_a_bad_query_is_refused_in_words(hour, query, words):
    reply = hour.get("lanes", **query)
    assert reply.status_code == 422
    assert words in reply.json()["detail"]


def test_a_cursor_is_refused_for_another_interval_length(hour):
    assert "keep `minutes`" in hour.get("lanes", minutes=5, cursor=hour.json("lanes")["cursor"]).text


def test_a_cursor_from_before_the_record_starts_is_gone_rather_than_moved_on(hour, rig):
    rig.sent += 3600
    assert rig.get("lanes").status_code == 503
    old = hour.json("lanes", start=DAY, limit=1)["cursor"]
    assert rig.run(1).get("lanes", cursor=old).status_code == 410
