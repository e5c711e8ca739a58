"""How long the map, the repair list and a month's availability take to open on a real network.

    python benchmarks/maintenance.py METRO_CONFIG DET_SAMPLE [--screenshots DIR]

The two files are an IRIS configuration and one live poll, such as MnDOT's metro_config.xml.gz and det_sample.xml.gz.
The inventory is real, and so is the set of detectors that report. Their readings are simulated around that poll, as is
the month before it: a lane in ten fails each day. Times are taken as in pages.py. Exits 1 if the map takes over 2 s.
"""

import argparse
import gzip
import re
import shutil
import sys
import time
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from pages import QUIET, TARGET_SECONDS, open_page
from playwright.sync_api import sync_playwright

from detmon.common import memory
from detmon.config import Config
from detmon.daemon import Daemon
from detmon.engine.types import Failure
from detmon.road.localtime import day_span
from detmon.serve.server import Server
from detmon.store import Changes

ZONE, DAY, POLL, POLLS = "America/Chicago", date(2026, 3, 31), 30, 80
DRAWN = {
    "map": "networkMap.layers.getLayers().length",
    "repairs": "document.querySelector('.stop')",
    "availability": "document.querySelector('#days')",
}


def write_readings(sample: Path, path: Path) -> None:
    text = gzip.decompress(sample.read_bytes()).decode("latin-1")
    names, flows = zip(*re.findall(r"<sample sensor=.(\w+). flow=.(\d+)", text), strict=True)
    rng, start = np.random.default_rng(0), day_span(DAY, ZONE)[0] + 12 * 3600
    volume = rng.poisson(np.tile(np.array(flows, float).clip(200, 1600) * POLL / 3600, POLLS))
    speed = rng.normal(62, 3, len(volume)).round()
    columns = {
        "timestamp": pa.array(np.repeat(start + POLL * np.arange(POLLS), len(names)), pa.timestamp("s", "UTC")),
        "detector": names * POLLS,
        "volume": volume,
        "occupancy": (volume * 3600 / POLL / speed * 22 / 52.8).round(1),  # for a field of 22 feet
        "speed": pa.array(speed, mask=volume == 0),
    }
    pyarrow.parquet.write_table(pa.table(columns), path)


def add_month(daemon: Daemon) -> None:
    today, lanes, rng = daemon.records.health(DAY, DAY), daemon.records.network.lanes, np.random.default_rng(1)
    changes = Changes()
    for day in (DAY - timedelta(back) for back in range(1, DAY.day)):
        table = today
        for name, value in {"date": day, "hours": 24, "completeness": 1}.items():
            at = table.column_names.index(name)
            table = table.set_column(at, name, pa.repeat(pa.scalar(value, table[name].type), len(table)))
        changes.days.append(table)
        for lane in (lanes[i] for i in rng.choice(len(lanes), len(lanes) // 10, replace=False)):
            start = day_span(day, ZONE)[0] + POLL * int(rng.integers(2400))
            place = f"{lane.key}/{start}", "lane", lane.detector, "", lane.station, lane.lane, 1
            changes.add_failures([Failure(*place, start, start, start + 7200, "structural", "dead", "simulated", "")])
    daemon.store.commit(changes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("inventory", "sample", "--screenshots"):
        parser.add_argument(name, type=Path)
    given = parser.parse_args()
    memory.economise()  # as `detmon run` does
    with TemporaryDirectory() as scratch, sync_playwright() as playwright:
        (readings := Path(scratch) / "in").mkdir()
        write_readings(given.sample, readings / "readings.parquet")
        config = Config(
            timezone=ZONE,
            inventory=[given.inventory],
            sources=[{"type": "folder", "path": readings, "settle_seconds": 0}],
            store={"directory": Path(scratch) / "store"},
            daemon={"replay": True},
            server={"port": 0},
        )
        with Daemon(config) as daemon:
            daemon.catch_up()
            add_month(daemon)
            network, failures = daemon.records.network, daemon.records.failures(daemon.now())
            print(f"{len(network.lanes):,} lanes, {len(network.stations):,} stations, {len(failures):,} open failures")
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET.split())
            server, times = Server(daemon), {}
            server.start()
            try:
                for name, drawn in DRAWN.items():
                    daemon.cycle()
                    began = time.process_time()
                    times[name] = open_page(browser, f"{server.url}/{name}", drawn)
                    print(f"/{name:13} {times[name]:5.2f} s; {(time.process_time() - began) / 3:.2f} CPU s to serve")
                    if given.screenshots:
                        (page := browser.new_page()).goto(f"{server.url}/{name}")
                        page.screenshot(path=given.screenshots / f"{name}.png")
                        page.close()
            finally:
                server.stop()
    print(f"The map takes {times['map'] / TARGET_SECONDS:.2f} of its target")
    sys.exit(times["map"] > TARGET_SECONDS)


if __name__ == "__main__":
    main()
