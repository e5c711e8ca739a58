from tests.serve.rig import NORTH, ODD, Rig


def places(rows):
    return [(row["station"], row["lane"]) for row in rows]


def test_open_failures_come_in_repair_order_with_evidence(hour):
    rows = hour.rows("failures")
    assert sorted(places(rows)) == [("S02", 1), ("S07", 2)]
    assert rows[0]["priority"] >= rows[1]["priority"] > 0
    assert all(row["evidence"] and row["inspect"] and row["end"] is None for row in rows)


def test_failures_can_be_asked_for_by_station_and_span(hour):
    assert places(hour.rows("failures", station="S02")) == [("S02", 1)]
    assert places(hour.rows("failures", end="2026-03-02T10:10")) == [("S07", 2)]


def test_a_mistyped_station_does_not_read_as_all_clear(hour):
    paths = ("failures", "health", "reliability", "commands")
    assert {hour.get(path, station="S2").status_code for path in paths} == {422}


def test_daily_health_grades_each_lane(hour):
    failed, sound = hour.rows("health", station="S02")
    assert (failed["date"], failed["cause"]) == ("2026-03-02", "no_data")
    assert failed["completeness"] < 0.25
    assert (sound["grade"], sound["completeness"]) == ("good", 1)
    assert hour.rows("health", last="2026-03-01") == []
    assert hour.get("health", first="2026-03-03").status_code == 422


def test_reliability_is_given_per_lane(hour):
    assert len(hour.rows("reliability")) == 16
    failed, sound = hour.rows("reliability", station="S02")
    assert (failed["failures"], sound["failures"]) == (1, 0)
    assert failed["availability"] < 0.3 < sound["availability"]


def test_coverage_names_every_station(hour):
    assert sorted(row["station"] for row in hour.rows("coverage")) == [f"S0{n}" for n in range(1, 9)]


def test_data_from_an_unlisted_station_is_a_problem(tmp_path):
    rig = Rig(tmp_path)
    rig.write_inventory([NORTH])
    with rig:
        problems = rig.run(5).rows("problems")
        assert {row["station"] for row in problems if row["kind"] == "unconfigured"} == {"S05", "S06", "S07", "S08"}
        assert rig.metric("configuration_problems", kind="unconfigured") == [len(problems)]
        assert "S07 lane 2" in rig.cli("status").stdout.partition("Configuration problems")[2]


def test_status_shows_the_network_with_names_as_they_are(hour):
    shown = hour.cli("status").output
    for words in (": ready", ODD, "S07 lane 2", "stuck_on", "88%", "Routes: 2", "as of 2026-03-02 11:02"):
        assert words in shown
    assert "healthy" not in shown  # on the pages that word is a day's grade, and this share is of one poll


def test_status_says_why_the_daemon_is_not_ready(rig):
    assert "NOT READY\n  starting: no poll has been processed yet" in rig.cli("status").output


def test_todays_health_as_csv_holds_its_rows_and_nothing_else(hour):
    lines = hour.get("health", format="csv").content.splitlines()
    assert len(lines) == 1 + len(hour.rows("health"))
    assert all(line.startswith(b"2026-03-02,") for line in lines[1:])
