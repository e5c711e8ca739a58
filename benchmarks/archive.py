"""How fast `detmon clean` works through a simulated archive, and how fast `detmon --help` answers.

    python benchmarks/archive.py [--lanes 2000] [--days 3] [--repeats 3] [--hindsight]

Each figure is the median of a whole process, from start to exit. Each day needs about 1 GB of temporary disk. Exits 1
if a limit is passed.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

DETMON = [sys.executable, "-m", "detmon"]
PYARROW = "import sys, pyarrow.csv as c, pyarrow.parquet as p; p.write_table(c.read_csv(sys.argv[1]), sys.argv[2])"
FAULTS = ("no_data", "dead", "stuck_on", "no_data", "frozen", "chatter", "count_bias", "speed_bias")


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:7.2f} s {self.cpu_seconds:7.2f} CPU s {self.megabytes:6.0f} MB"


def generate(folder: Path, lanes: int, days: int) -> int:
    """A CSV file a day at 20 s, with one lane in twenty faulty for much of each day. Returns the first day's rows."""
    from detmon.simulate import Fault, Incident, Simulation

    size = {"stations": 25, "lanes": 4, "corridors": max(lanes // 100, 1), "poll": 20}
    stations = Simulation(**size).network.stations[2::5]
    faults = [
        Fault(FAULTS[n % len(FAULTS)], station.id, n % 4 + 1, at=24 * day + 5 + n % 7, hours=12)
        for day in range(days)
        for n, station in enumerate(stations)
    ]
    incidents = [Incident(6.2, at=24 * day + 12, corridor=day % size["corridors"]) for day in range(days)]
    road = Simulation(**size, faults=faults, incidents=incidents)
    (folder / "stations.csv").write_bytes(road.csv(road.inventory()))
    rows = 0
    for hour in range(24 * days):
        readings = road.readings(road.at(hour), road.at(hour + 1))
        rows += len(readings) * (hour < 24)
        with (folder / f"day-{hour // 24:03}.csv").open("ab") as file:
            file.write(road.csv(readings, header=hour % 24 == 0))
    return rows


def run(command: list, repeats: int) -> Cost:
    """The median of each cost."""
    costs = []
    for _ in range(repeats):
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise SystemExit(f"failed: {command}")
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        costs.append((time.perf_counter() - started, usage.ru_utime + usage.ru_stime, megabytes))
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def judge(figures: list[tuple[str, float, float]]) -> None:
    """Prints each figure with its limit and their ratio, and exits."""
    for name, value, limit in figures:
        print(f"{value:6.2f} {name:44} limit {limit:<4g} ratio {value / limit:.2f}")
    sys.exit(any(value > limit for _, value, limit in figures))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in (("--lanes", 2000), ("--days", 3), ("--repeats", 3)):
        parser.add_argument(name, type=int, default=default)
    parser.add_argument("--hindsight", action="store_true", help="time the final edition too")
    args = parser.parse_args()

    def timed(name: str, command: list, repeats: int) -> Cost:
        print(f"{name:28}{(cost := run(command, repeats))}", flush=True)
        return cost

    with TemporaryDirectory(prefix="detmon-benchmark-") as scratch:
        folder = Path(scratch)
        # In another process, because a child's peak memory starts at its parent's.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows = pool.submit(generate, folder, args.lanes, args.days).result()
        print(f"{args.lanes:,} simulated lanes, {rows:,} readings a day, {os.cpu_count()} cores")
        files = sorted(folder.glob("day-*.csv"))
        clean = [*DETMON, "clean", "--stations", folder / "stations.csv", "--out", folder / "out"]
        run([*clean, files[0]], 1)  # compiles the kernels, which happens once on a machine
        usage = timed("detmon --help", [*DETMON, "--help"], 5)
        converting = [sys.executable, "-c", PYARROW, files[0], folder / "plain.parquet"]
        plain = timed("pyarrow, CSV to Parquet", converting, args.repeats)
        one = timed("clean, 1 day", [*clean, files[0]], args.repeats)
        many = timed(f"clean, {args.days} days", [*clean, *files], 1)
        figures = [
            ("seconds for --help", usage.seconds, 0.5),
            ("times pyarrow alone", one.seconds / plain.seconds, 3.5),
            (f"times as long for {args.days} days", many.seconds / one.seconds, 1.1 * args.days),
            (f"times the memory for {args.days} days", many.megabytes / one.megabytes, 1.1),
        ]
        if args.hindsight:
            final = timed(f"hindsight, {args.days} days", [*clean, "--hindsight", *files], 1)
            figures.append(("times as long in hindsight", final.seconds / many.seconds, 3))
    judge(figures)


if __name__ == "__main__":
    main()
