"""What tests of several packages share."""

import os
import time
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
RELEASE = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]  # an installed one may be stale


def require(present, what):
    """Skips a test whose server, browser or data is absent. In CI nothing may be absent, so there it fails."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def until(condition, seconds=240):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition was never met"
        time.sleep(0.02)
    return found
