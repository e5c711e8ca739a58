"""A real daemon and server on a small simulated road, replaying it or with a clock that the test moves."""

import subprocess
import sys
import time
from contextlib import contextmanager

import httpx
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

from detmon.cli import app
from detmon.config.load import load_config
from detmon.daemon import Daemon
from detmon.serve import Server
from detmon.simulate import Fault, Simulation

NORTH, ODD = "I-35 N/B", '=2+2 "Süd" \\ [red]<b>?#%41'  # the corridors of S01-S04 and S05-S08
ROAD = Simulation(
    stations=4,
    lanes=2,
    corridors=2,
    timezone="America/Chicago",
    faults=[Fault("no_data", "S02", 1, at=10.2, hours=5), Fault("stuck_on", "S07", 2, at=10.1, hours=5)],
)
FIRST_HOUR = 10
OPERATOR, READER, SENDER = "operator-token-1", "reader-token-2", "sender-token-3"
CONFIG = """
timezone = "America/Chicago"
inventory = ["stations.csv"]
[reading]
poll = 30
[daemon]
wait_seconds = 5
replay = {replay}
[[sources]]
{source}
[server]
port = 0
{server}
"""
FOLDER = 'type = "folder"\npath = "in"\nsettle_seconds = 0'
PUSH = f'type = "push"\nname = "radars"\ntoken = "{SENDER}"'


class Rig:
    def __init__(self, folder, server=f'token = "{OPERATOR}"', source=FOLDER, replay=True):
        self.replay = replay
        self.folder, self.config_file = folder, folder / "detmon.toml"
        self.sent = self.time = ROAD.at(FIRST_HOUR)
        (folder / "in").mkdir()
        self.write_inventory()
        self.config_file.write_text(CONFIG.format(source=source, server=server, replay=str(replay).lower()))

    def __enter__(self):
        clock = time.time if self.replay else lambda: self.time
        self.daemon = Daemon(load_config(self.config_file), clock)
        self.server = Server(self.daemon)
        self.server.start()
        self.http = httpx.Client(base_url=self.server.url, timeout=60, trust_env=False, verify=False)
        return self

    def __exit__(self, *_):
        self.http.close()
        self.server.stop()
        self.daemon.close()

    def write_inventory(self, corridors=(NORTH, ODD)):
        table = ROAD.inventory().set_column(1, "corridor", pa.array([NORTH] * 4 + [ODD] * 4))
        pyarrow.csv.write_csv(table[: 4 * len(corridors)], self.folder / "stations.csv")

    def run(self, minutes, silent=False):
        """Delivers so many more minutes of readings, and lets the daemon process them."""
        last = self.sent + round(minutes * 60)
        while self.sent < last:
            end = last if self.replay else min(last, self.sent + 90)  # a longer step would be a jump of the clock
            if not silent:
                pyarrow.parquet.write_table(ROAD.readings(self.sent, end), self.folder / "in" / f"{self.sent}.parquet")
            self.sent, self.time = end, end + 6
            self.daemon.catch_up()
        return self

    def get(self, path, **query):
        return self.http.get(f"/api/v1/{path}", params=query)

    def json(self, path, **query):
        reply = self.get(path, **query)
        assert reply.status_code == 200, reply.text
        return reply.json()

    def rows(self, path, **query):
        return self.json(path, **query)["rows"]

    def command(self, token=OPERATOR, **body):
        return self.http.post("/api/v1/commands", json={"note": "a test"} | body, headers=bearer(token))

    def metric(self, name, **labels):
        """The values of the series that have these labels."""
        families = text_string_to_metric_families(self.http.get("/metrics").raise_for_status().text)
        found = (sample for family in families for sample in family.samples if sample.name == f"detmon_{name}")
        return [sample.value for sample in found if labels.items() <= sample.labels.items()]

    def cli(self, *arguments, token=None):
        return cli(*arguments, "--url", self.server.url, token=token)


def bearer(token):
    return {"Authorization": f"Bearer {token}"} if token else {}


def cli(*arguments, token=None):
    """Runs a command in this process. An InputError, which the real one prints before exiting 2, is raised."""
    environment = {"DETMON_TOKEN": token, "DETMON_URL": None, "COLUMNS": "200"}
    return CliRunner().invoke(app, list(map(str, arguments)), env=environment, catch_exceptions=False)


@contextmanager
def running(command, log):
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=subprocess.STDOUT) as process:
        try:
            yield process
        finally:
            process.terminate()


def detmon(*arguments):
    return [sys.executable, "-m", "detmon", *map(str, arguments)]


def eventually(answer, seconds=240):
    """The first answer that is true, or the last one."""
    deadline = time.monotonic() + seconds
    while not (found := answer()) and time.monotonic() < deadline:
        time.sleep(0.25)
    return found
