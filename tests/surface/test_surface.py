"""A program that was written against an earlier release keeps working."""

import json
from pathlib import Path

import pytest
import typer

from detmon.cli import app
from tests.support import RELEASE
from tests.surface.record import broken_promises, commands, surface

RECORDS = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))}


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize("release", sorted({"0.1.0", RELEASE, *RECORDS}))
def test_every_flag_route_setting_metric_column_and_name_of_a_release_is_still_there(today, release):
    assert broken_promises(RECORDS[release], today) == []


def test_a_renamed_flag_a_newly_required_one_and_a_removed_command_are_each_reported():
    changed = typer.main.get_command(app)
    flags = {flag.name: flag for flag in changed.commands["clean"].params}
    flags["timezone"].opts, flags["rules"].required = ["--zone"], True
    del changed.commands["demo"]
    recorded = {owner: facts for owner, facts in RECORDS["0.1.0"].items() if owner.startswith("command ")}
    assert broken_promises(recorded, dict(commands(changed))) == [
        "command detmon demo is gone",
        "command detmon clean has lost: --timezone",
        "command detmon clean now requires --rules",
    ]
