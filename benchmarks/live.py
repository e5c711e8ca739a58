"""Times `detmon run` on a simulated state-wide network, and prints each figure as a ratio of its target.

    python benchmarks/live.py                                        50,000 lanes at 20 s: cycles, memory and queries
    python benchmarks/live.py --week                                 10,000 lanes at 30 s: the memory of each day
    python benchmarks/live.py --lanes 5000 --days 0.05 --hours 0.5   a quick look

The daemon is a process of its own with the default settings, but for a replay's clock and a shorter pause between
looks at its folder. It first works through `--days` of backlog. Then polls arrive one by one as CSV files, from just
before midnight, each as soon as the one before is committed. A cycle is timed from its file's arrival to the commit,
seen from outside, with a scrape and a route query during it. `daemon.settle_hours` is 0, so the final edition of the
backlog's day is drafted beside the cycles after midnight. Checkpoints and merges overlap far more of these cycles than
they would at 20 s apart. Queries through the HTTP API are timed to their last byte. Linux only.
"""

import argparse
import io
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from live_rig import Rig, gigabytes

from detmon.road.localtime import DAY, iso

BEFORE_MIDNIGHT = 10  # timed polls
QUERIES = 7  # of each kind, each for another poll or corridor
BEGAN = time.perf_counter()


def say(words: str) -> None:
    print(f"[{time.perf_counter() - BEGAN:4.0f} s] {words}", flush=True)


def show(name: str, measured: float, target: float, unit: str) -> None:
    print(f"{name:50}{measured:8.3f} {unit:6} target {target:<5g} ratio {measured / target:.2f}", flush=True)


def run_backlog(rig: Rig, start: int, end: int, step: int) -> None:
    """Tells of its progress after each `step` seconds of readings."""
    began = time.perf_counter()
    for at in range(start, end, step):
        rig.backlog(at, min(at + step, end))
        say(f"sent {(min(at + step, end) - start) / 3600:g} h of backlog; memory {rig.samples[-1].resident:.2f} GB")
    rig.await_commit(end)
    rate = (end - start) / rig.poll * rig.lanes / (time.perf_counter() - began)
    print(f"{rig.lanes:,} simulated lanes at {rig.poll} s; a backlog at {rate:,.0f} readings a second")


def ask(rig: Rig, path: str, delay: float) -> float:
    time.sleep(delay)
    began = time.perf_counter()
    rig.http.get(path).raise_for_status()
    return time.perf_counter() - began


def cycle(rig: Rig, at: int, pool: ThreadPoolExecutor, typical: float) -> tuple[float, float, float, bool]:
    """Seconds for the cycle, a scrape and a route query, and whether a final edition was being drafted."""
    (rig.folder / "next").write_bytes(rig.road.csv(rig.readings(at, at + rig.poll)))
    paths = "/metrics", f"/api/v1/routes/{rig.random.choice(list(rig.road.network.corridors))}"
    began = time.perf_counter()
    rig.publish("csv", at + rig.poll)
    asked = [pool.submit(ask, rig, path, rig.random.uniform(0, typical)) for path in paths]
    rig.await_commit(at + rig.poll)
    seconds = time.perf_counter() - began
    return seconds, asked[0].result(), asked[1].result(), rig.samples[-1].drafting > 0


def run_cycles(rig: Rig, start: int, end: int) -> None:
    timings: list[tuple[float, float, float, bool]] = []
    with ThreadPoolExecutor(2) as pool:
        for at in range(start, end, rig.poll):
            timings.append(cycle(rig, at, pool, min([1, *(row[0] for row in timings[-5:])])))
            if len(timings) % 60 == 0:
                say(f"{len(timings)} cycles; the slowest of the last 60 took {max(x[0] for x in timings[-60:]):.2f} s")
    cycles, scrapes, routes, drafting = np.array(timings).T
    slowest = (
        f"{cycles[i]:.2f} s at {iso(start + i * rig.poll, 'UTC')[11:19]}" for i in np.argsort(-cycles)[:6].tolist()
    )
    print(f"{len(cycles)} cycles: median {np.median(cycles):.2f} s; the slowest {', '.join(slowest)}")
    show("cycle, 99th percentile", np.quantile(cycles, 0.99), 1.1, "s")  # release 0.1.0 took 0.6 to 1.1 s
    if drafting.any():
        beside = cycles[drafting > 0]
        show(f"  of the {len(beside)} beside a final edition", np.quantile(beside, 0.99), 1.1, "s")
    else:
        print("  NO cycle ran beside a final edition")
    show("scrape, 99th percentile", np.quantile(scrapes, 0.99), 0.3, "s")
    show("route query, 99th percentile", np.quantile(routes, 0.99), 0.3, "s")


def query(rig: Rig, form: str, start: int, end: int, rows: int, **more: str) -> float:
    """Seconds to fetch every page of the cleaned lanes in a span. It insists on getting that many rows."""
    asked = {"start": iso(start, "UTC"), "end": iso(end, "UTC"), "format": form, "limit": "200000", **more}
    began, replies = time.perf_counter(), []
    while not replies or replies[-1].headers["Detmon-more"] == "true":
        cursor = {"cursor": replies[-1].headers["Detmon-cursor"]} if replies else {}
        replies.append(rig.http.get("/api/v1/lanes", params=asked | cursor).raise_for_status())
    seconds = time.perf_counter() - began
    count: Callable[[bytes], int] = {
        "json": lambda body: body.count(b'{"timestamp":'),
        "parquet": lambda body: pq.read_metadata(io.BytesIO(body)).num_rows,
    }[form]
    if (given := sum(count(reply.content) for reply in replies)) != rows:
        raise SystemExit(f"{asked} gave {given:,} rows, not {rows:,}")
    return seconds


def read_corridor(rig: Rig, corridor: str, end: int, rows: int) -> float:
    """Seconds to read its last day from beside the daemon, as exports and studies do."""
    network = rig.road.network
    began = time.perf_counter()
    given = len(rig.records.lanes(end - DAY, end, [network.stations[i].id for i in network.corridors[corridor]]))
    if given != rows:
        raise SystemExit(f"{corridor} gave {given:,} rows, not {rows:,}")
    return time.perf_counter() - began


def run_queries(rig: Rig) -> None:
    start, end = rig.records.span() or (0, 0)
    if end - start < DAY:
        say(f"filled the store back to a whole day with {rig.extend_back(end - DAY)} copies of a file of its own")
    polls = rig.random.choice(np.arange(start, end - 3600 * (end - start > 7200), rig.poll), QUERIES).tolist()
    corridors = rig.random.choice(list(rig.road.network.corridors), QUERIES).tolist()
    rows = DAY // rig.poll * rig.lanes // len(rig.road.network.corridors)
    seconds = [read_corridor(rig, corridor, end, rows) for corridor in corridors]
    show("a corridor's last day from the store, median", float(np.median(seconds)), 0.5, "s")
    for form, name in (("json", "JSON"), ("parquet", "Parquet")):
        seconds = [query(rig, form, at, at + rig.poll, rig.lanes) for at in polls]
        show(f"all lanes of a past poll as {name}, median", float(np.median(seconds)), 1, "s")
        seconds = [query(rig, form, end - DAY, end, rows, corridor=corridor) for corridor in corridors]
        show(f"a corridor's last day as {name}, median", float(np.median(seconds)), 0.5, "s")


def show_drafting(rig: Rig) -> None:
    peak, days = max(sample.drafting for sample in rig.samples), len(rig.records.final_days())
    print(f"the process that drafts final editions: peak memory {peak:.2f} GB; days finished: {days}")


def state(rig: Rig, days: float, hours: float) -> None:
    first = rig.road.start + (int(days) + 2) * DAY - BEFORE_MIDNIGHT * rig.poll
    start, end = (first + round(seconds / rig.poll) * rig.poll for seconds in (-days * DAY, hours * 3600))
    run_backlog(rig, start, first, 3600)
    rig.await_merges()
    print(f"peak memory so far: {gigabytes(rig.daemon.pid, 'VmHWM'):.2f} GB")
    run_cycles(rig, first, end)
    rig.await_merges()
    show("peak memory, backlog and cycles", gigabytes(rig.daemon.pid, "VmHWM"), 1.5, "GB")
    sent = (end - start) // rig.poll * np.count_nonzero(~rig.silent) * 0.99
    show("Parquet of the live edition, per reading", rig.stored_bytes() / sent, 10, "bytes")
    run_queries(rig)
    show("peak memory, with the queries", gigabytes(rig.daemon.pid, "VmHWM"), 1.5, "GB")
    show_drafting(rig)


def week(rig: Rig, days: float) -> None:
    start = rig.road.start
    run_backlog(rig, start, start + round(days) * DAY, DAY // 2)
    committed, resident, _ = np.array(rig.samples).T
    daily = [resident[(committed - start) // DAY == day] for day in range(round(days))]
    medians = np.array([np.median(samples) for samples in daily])
    for day, samples in enumerate(daily):
        print(f"memory on day {day + 1}: median {medians[day]:.3f} GB, highest {samples.max():.3f} GB")
    show("highest daily median over the lowest", 100 * (medians.max() / medians.min() - 1), 3, "%")
    if round(days) > 1:  # a backlog leaves the drafting process hardly any time
        began, finished = time.perf_counter(), len(rig.records.final_days())
        while len(rig.records.final_days()) == finished < round(days) - 1:
            time.sleep(1)
            rig.pause()
        print(f"a final edition was finished {time.perf_counter() - began:.0f} s after the backlog")
    show_drafting(rig)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--week", action="store_true", help="only a backlog, with the memory of each day")
    parser.add_argument("--lanes", type=int, help="50,000; for a week 10,000")
    parser.add_argument("--poll", type=int, help="seconds: 20; for a week 30")
    parser.add_argument("--days", type=float, help="of backlog: 0.125; for a week 7")
    parser.add_argument("--hours", type=float, default=2, help="of polls that are timed one by one")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    lanes, poll, days, settle_hours = (10_000, 30, 7, 3) if options.week else (50_000, 20, 0.125, 0)
    pa.set_cpu_count(1)  # the cores are the daemon's
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Rig(Path(folder), options.lanes or lanes, options.poll or poll, options.seed, settle_hours)) as rig,
    ):
        if options.week:
            week(rig, options.days or days)
        else:
            state(rig, options.days or days, options.hours)
    say("done")


if __name__ == "__main__":
    main()
