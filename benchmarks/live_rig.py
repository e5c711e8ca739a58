"""A `detmon run` process, the simulated readings that feed it, and a watch on its memory. For live.py; Linux only."""

import atexit
import os
import re
import subprocess
import sys
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import sqlalchemy as sa

from detmon.config.load import load_config
from detmon.road.localtime import iso
from detmon.simulate import Simulation
from detmon.store import open_records, schema, segments

STATIONS, LANES = 20, 3  # of a corridor, and of a station
WAIT = 60  # seconds: what the daemon learns to wait for a prompt source
FILE_READINGS = 1_000_000  # in each file of a backlog
FILES_AHEAD = 4  # of the last commit, so that the daemon never runs out of backlog
SETTINGS = """
inventory = "stations.csv"
server.port = 0
daemon.cycle_seconds = 0.05
daemon.settle_hours = {settle_hours}
sources = [{{ type = "folder", path = "in" }}]
"""


class Sample(NamedTuple):
    committed: int  # the end of the last poll on record
    resident: float  # GB, of the daemon
    drafting: float  # GB: the peak so far of the process that drafts a final edition; 0 while there is none


def gigabytes(pid: int | str, measure: str) -> float:
    """0 for a process that has ended."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{pid}/status").read_text().partition(f"{measure}:")[2].split()[0]) * 1024 / 1e9
    return 0


class Rig:
    def __init__(self, folder: Path, lanes: int, poll: int, seed: int, settle_hours: float) -> None:
        self.road = Simulation(corridors=-(-lanes // (STATIONS * LANES)), stations=STATIONS, poll=poll, seed=seed)
        self.folder, self.poll, self.lanes = folder, poll, len(self.road.network.lanes)
        self.random = np.random.default_rng(seed)
        self.silent = self.random.random(self.lanes) < 0.03
        self.samples: list[Sample] = []  # ten a second
        self._committed, self._ended = 0, threading.Event()
        self._unread: deque[tuple[int, Path]] = deque()  # files with the end of their readings
        (folder / "in").mkdir()
        (folder / "stations.csv").write_bytes(self.road.csv(self.road.inventory()))
        (folder / "detmon.toml").write_text(SETTINGS.format(settle_hours=settle_hours))
        command = [sys.executable, "-m", "detmon", "run", "--replay", "--config", str(folder / "detmon.toml")]
        with (folder / "log").open("wb") as log:
            self.daemon = subprocess.Popen(command, stderr=log)
        atexit.register(self.daemon.kill)  # should this program fail before it can `close`
        while not (found := re.search(r"serving on (\S+)", (folder / "log").read_text())):
            self.pause()
        self.http = httpx.Client(base_url=found[1], timeout=60, trust_env=False)
        self.records = open_records(load_config(folder / "detmon.toml"))
        threading.Thread(target=self._watch, daemon=True).start()

    def close(self) -> None:
        """Stops the daemon, and prints its warnings."""
        self._ended.set()
        self.daemon.terminate()
        self.daemon.wait()
        print("".join(line for line in (self.folder / "log").open() if " INFO " not in line), end="")

    def pause(self) -> None:
        if self.daemon.poll() is not None:
            sys.exit(f"the daemon stopped:\n{(self.folder / 'log').read_text()}")
        time.sleep(0.01)

    def _watch(self) -> None:
        pid = self.daemon.pid
        while not self._ended.wait(0.1):
            with suppress(OSError):  # a thread ended while it was looked at
                children = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")).split()
                drafting = max((gigabytes(child, "VmHWM") for child in children), default=0)
                self.samples.append(Sample(self._committed, gigabytes(pid, "VmRSS"), drafting))

    def readings(self, start: int, end: int) -> pa.Table:
        """3% of lanes never report, and 1% of the other readings are lost."""
        table = self.road.readings(start, end)
        return table.filter(~np.tile(self.silent, len(table) // self.lanes) & (self.random.random(len(table)) > 0.01))

    def publish(self, suffix: str, end: int) -> None:
        """Moves the file `next`, whose readings end then, into the daemon's folder."""
        self._unread.append((end, (self.folder / "next").rename(self.folder / "in" / f"{end}.{suffix}")))

    def await_commit(self, sent_to: int) -> None:
        """Returns once all is on record that readings up to that moment allow."""
        while (committed := (self.records.span() or (0, 0))[1]) < sent_to - self.poll - WAIT:
            self.pause()
        self._committed = committed
        while self._unread[0][0] < committed:
            self._unread.popleft()[1].unlink()

    def backlog(self, start: int, end: int) -> None:
        """Sends a span as Parquet files, as fast as the daemon takes them, and returns before it has the last."""
        step = max(FILE_READINGS // self.lanes, 6) * self.poll
        for at in range(start, end, step):
            pq.write_table(self.readings(at, min(at + step, end)), self.folder / "next")
            os.utime(self.folder / "next", (0, time.time() - 3600))  # or the daemon would wait for it to settle
            if len(self._unread) > FILES_AHEAD:
                self.await_commit(self._unread[-FILES_AHEAD][0])
            self.publish("parquet", min(at + step, end))

    def await_merges(self) -> None:
        """Returns once the list of files has stood still for three seconds, with none being written."""
        before, since = None, time.monotonic()
        while time.monotonic() - since < 3:
            state = self.folder / "state"
            now = {path for kind in ("lanes", "stations") for path in (state / kind).glob("*/*")}
            if now != before or any(path.suffix == ".partial" for path in now):
                before, since = now, time.monotonic()
            time.sleep(0.1)

    def stored_bytes(self) -> int:
        """Of the live edition's Parquet files, of all kinds."""
        kinds = segments.KINDS.keys() - segments.FINAL_KINDS.values()
        return sum(path.stat().st_size for kind in kinds for path in (self.folder / "state" / kind).glob("*/*.parquet"))

    def extend_back(self, start: int) -> int:
        """Fills the store's lanes back to that moment with copies of its largest file, each moved in time.

        The daemon would take ten minutes to write a day of 50,000 lanes. Returns the number of copies.
        """
        table, state = schema.segments.c, self.folder / "state"
        files = self.records.rows(sa.select(schema.segments).filter_by(kind="lanes").where(table.path.is_not(None)))
        model, first = max(files, key=lambda row: row.rows), min(row.start for row in files)
        length = model.end - 1 + self.poll - model.start
        texts = [field.name for field in segments.KINDS["lanes"].schema if pa.types.is_dictionary(field.type)]
        source = pq.ParquetFile(state / model.path, read_dictionary=texts)
        groups = [source.read_row_group(i) for i in range(source.num_row_groups)]

        def copy(at: int) -> dict[str, object]:
            path = f"lanes/copies/{iso(at, 'UTC')}.parquet"
            with pq.ParquetWriter(state / path, groups[0].schema, **segments.PARQUET) as writer:
                writer.add_key_value_metadata(source.metadata.metadata)
                for group in groups:
                    moved = pc.add(group["timestamp"], pa.scalar(at - model.start, pa.duration("s")))
                    writer.write_table(group.set_column(0, "timestamp", moved))
            return {"start": at, "end": at + model.end - model.start, "rows": model.rows, "path": path}

        (state / "lanes/copies").mkdir()
        with ThreadPoolExecutor(2) as pool:
            copies = list(pool.map(copy, range(first - length, start - length, -length)))
        if copies:
            with self.records.engine.begin() as connection:
                connection.execute(schema.segments.insert().values(daemon=model.daemon, kind="lanes"), copies)
                connection.execute(schema.daemons.update().values(start=copies[-1]["start"]))
        return len(copies)
