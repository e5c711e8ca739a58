"""Drives a source as the daemon does, and makes readings that can be told apart."""

import json
from datetime import UTC, datetime

from detmon.config import Config
from detmon.feeds import Inventory
from detmon.sources import open_source

START = 1_772_409_600  # 2026-03-02 00:00 UTC
HEADER = "timestamp,station,lane,volume,occupancy,speed\n"


def rows(polls, stations=("A",)):
    stamp = lambda poll: f"{datetime.fromtimestamp(START + 30 * poll, UTC):%Y-%m-%d %H:%M:%S}"  # noqa: E731
    return "".join(f"{stamp(poll)},{station},1,7,9.5,{50 + poll % 20}\n" for poll in polls for station in stations)


def expected(polls, stations=("A",)):
    return [(poll, station, 50 + poll % 20) for poll in polls for station in stations]


def readings(delivery):
    return [
        ((time - START) // 30, batch.keys[key].station, speed)
        for batch in delivery.batches
        for key, time, speed in zip(batch.key, batch.time.tolist(), batch.values[2].tolist(), strict=True)
    ]


class Follower:
    def __init__(self, settings, spool, **config):
        self._open = lambda: open_source(settings, Config(**config), spool, Inventory())
        self.source = self._open()
        self.cursor, self.readings, self.set_aside, self.bad_rows = {}, [], [], 0

    def poll(self):
        """Polls once and commits."""
        before = json.dumps(self.cursor)
        delivery = self.source.poll(self.cursor)
        assert json.dumps(self.cursor) == before
        self.cursor = json.loads(json.dumps(delivery.cursor))
        self.readings += readings(delivery)
        self.set_aside += delivery.set_aside
        self.bad_rows += sum(bad.count for batch in delivery.batches for bad in batch.set_aside)
        self.source.release(self.cursor)
        return delivery

    def drain(self):
        """The readings that are new since the last poll."""
        had = len(self.readings)
        while self.poll().more:
            pass
        return self.readings[had:]

    def restart(self):
        self.source.close()
        self.source = self._open()

    def die_before_commit(self):
        self.source.poll(self.cursor)
        self.restart()
