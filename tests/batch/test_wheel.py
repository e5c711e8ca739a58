import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import pytest

from detmon.engine.kernel_cache import COMPILING
from detmon.simulate import Fault, Simulation
from tests.batch.support import read, running_demo
from tests.support import ROOT, require, until

pytestmark = pytest.mark.slow
NOBODY = 65534
UNPRIVILEGED = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}


def usable(python):
    try:
        check = [python, "-c", "import sys, venv; assert sys.version_info >= (3, 11)"]
        return subprocess.run(check, cwd="/", capture_output=True, check=False, **UNPRIVILEGED).returncode == 0
    except OSError:
        return False


@pytest.fixture
def installed():
    """The wheel's command in a new environment that its user cannot write, a folder to work in, and how to run there.

    The user has no home, and the variables that the unit sets.
    """
    require(
        os.environ.get("CI") or os.environ.get("DETMON_TEST_WHEEL"), "DETMON_TEST_WHEEL=1, as it downloads packages"
    )
    python = next(filter(usable, [Path(sys.executable).resolve(), "/usr/bin/python3"]), None)
    require(python, "a Python that an unprivileged user can run")
    with TemporaryDirectory() as name:
        top, work, pip = Path(name), Path(name, "work"), [sys.executable, "-m", "pip", "--quiet"]
        top.chmod(0o755)
        apart = {"cwd": top, "env": {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}}
        subprocess.run([python, "-m", "venv", "--without-pip", "env"], check=True, umask=0o022, **apart)
        subprocess.run([*pip, "wheel", "--no-deps", ROOT], check=True, **apart)
        install = ["--python", top / "env/bin/python", "install", "--constraint", ROOT / "requirements.lock"]
        subprocess.run([*pip, *install, *top.glob("detmon-*.whl")], check=True, umask=0o022, **apart)
        subprocess.run(["chmod", "-R", "a-w", top / "env"], check=True)
        Simulation(hours=10, faults=[Fault("stuck_on", "S02", 1, at=8)]).write(work)
        (work / "tmp").mkdir()
        for path in [work, *work.iterdir()] if UNPRIVILEGED else ():
            os.chown(path, NOBODY, NOBODY)
        unit = (ROOT / "systemd" / "detmon.service").read_text().replace("%C", str(work / "cache"))
        environment = dict(re.findall(r"(?m)^Environment=(\w+)=(.*)", unit))
        environment |= {"HOME": "/nonexistent", "TMPDIR": str(work / "tmp"), "PATH": os.defpath}
        yield top / "env/bin/detmon", work, {"cwd": work, "env": environment, **UNPRIVILEGED}


def the_first_clean_says_that_it_compiles_and_the_next_does_not_compile(detmon, work, there):
    clean = [detmon, "clean", "readings.csv", "--stations", "stations.csv", "--out", "out"]
    for rules, notices in (("default", 1), ("default", 0), ("fdot", None)):
        said = subprocess.run([*clean, "--rules", rules], check=True, capture_output=True, text=True, **there).stderr
        assert notices in (None, said.count(COMPILING))
        assert "stuck_on" in set(read(work / "out", "failures.csv").cause)
    assert "S02" in (work / "out" / "report.html").read_text(encoding="utf-8")
    without_dask = subprocess.run([detmon, "backfill", *clean[2:]], capture_output=True, text=True, **there)
    assert without_dask.returncode == 2
    assert "[dask]" in without_dask.stderr


def the_daemon_compiles_nothing_when_it_is_started_again(detmon, work, there):
    (work / "in").mkdir()
    (work / "in" / "readings.csv").write_bytes((work / "readings.csv").read_bytes())
    for start in ("first", "second"):
        config, log = work / f"{start}.toml", work / f"{start}.log"
        source = '[{ type = "folder", path = "in" }]'
        config.write_text(
            f'inventory = "stations.csv"\nserver.port = 0\nstore.directory = "{start}"\nsources = {source}'
        )
        command = [detmon, "run", "--replay", "--config", config]
        with log.open("wb") as file, subprocess.Popen(command, stderr=file, **there) as daemon:
            try:
                url = until(lambda log=log: re.search(r"serving on (\S+)", log.read_text()))[1].rstrip("/")
                until(lambda url=url: "stuck_on" in httpx.get(f"{url}/api/v1/failures", timeout=120).text)
                assert httpx.get(url, timeout=120).is_success
            finally:
                daemon.terminate()
        assert daemon.returncode == 0
    assert COMPILING not in log.read_text()


def a_command_runs_without_the_units_variables_too(detmon, work, there):
    by_hand = there | {"env": {name: there["env"][name] for name in ("HOME", "TMPDIR", "PATH")}}
    first, second = (
        subprocess.run([detmon, "inspect", "readings.csv"], check=True, capture_output=True, text=True, **by_hand)
        for _ in range(2)
    )
    assert (COMPILING in first.stderr, second.stderr) == (True, "")


def the_demo_serves_its_pages(detmon, work, there):
    with running_demo([detmon], **there) as url:
        until(lambda: "S03" in httpx.get(url, timeout=120).text)


def test_the_wheel_runs_unprivileged_from_a_read_only_installation_with_no_home(installed):
    """One test, since installing and compiling take a minute."""
    the_first_clean_says_that_it_compiles_and_the_next_does_not_compile(*installed)
    the_daemon_compiles_nothing_when_it_is_started_again(*installed)
    a_command_runs_without_the_units_variables_too(*installed)
    the_demo_serves_its_pages(*installed)
