"""How long `detmon clean` takes over simulated archives of few lanes, and on its first run after installing.

    python benchmarks/small_archives.py [--repeats 3]

Each figure is the median of a whole process, from start to exit. Exits 1 if a limit is passed.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from archive import DETMON, PYARROW, judge, run

from detmon.engine.kernel_cache import COMPILING
from detmon.simulate import Fault, Simulation

RAW_LANES = 8  # in each row of PeMS's raw format
SIMULATED_DAYS = 28  # a longer archive repeats these


def write_pems_raw(path: Path, stations: int, days: int) -> None:
    """Two-lane stations at 30 s."""
    road = Simulation(stations=max(stations, 2), lanes=2, hours=24 * min(days, SIMULATED_DAYS))
    values = road.truth()[:, np.arange(days * 2880) % (SIMULATED_DAYS * 2880), : 2 * stations].reshape(3, -1, 2)
    stamps = pd.date_range("2025-01-06", periods=days * 2880, freq="30s").repeat(stations)
    columns = {"stamp": stamps, "station": np.tile(400001 + np.arange(stations), days * 2880)}
    for lane in range(RAW_LANES):
        volume, occupancy, speed = values[:, :, lane] if lane < 2 else np.full((3, len(stamps)), np.nan)
        columns |= {f"v{lane}": volume, f"o{lane}": occupancy / 100, f"s{lane}": speed.round()}
    pd.DataFrame(columns).to_csv(path, header=False, index=False, date_format="%m/%d/%Y %H:%M:%S", float_format="%.4g")


def write_month(readings: Path, inventory: Path) -> None:
    """The totals of 28 four-lane stations at five minutes. Four of them fail for eight hours of most days."""
    causes = {"S04": "no_data", "S11": "dead", "S17": "speed_bias", "S23": "count_bias"}
    faults = [
        Fault(cause, station, None, at=24 * day + 9, hours=8)
        for station, cause in causes.items()
        for day in range(3, 30)
    ]
    road = Simulation(stations=28, lanes=4, poll=300, hours=24 * 30, faults=faults)
    lanes = road.readings().to_pandas().assign(speeds=lambda x: x.speed * x.volume)
    totals = lanes.groupby(["timestamp", "station"]).agg({"volume": "sum", "occupancy": "mean", "speeds": "sum"})
    totals.assign(speed=totals.pop("speeds") / totals.volume).round(1).to_csv(readings)
    inventory.write_bytes(road.csv(road.inventory()))


def first_run(command: list, kernels: Path) -> tuple[float, float]:
    """Seconds until it says that it is compiling, and until it ends."""
    began, said = time.perf_counter(), np.inf
    environment = os.environ | {"NUMBA_CACHE_DIR": str(kernels)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        for line in process.stderr:
            said = min(said, time.perf_counter() - began) if COMPILING.encode() in line else said
    if process.returncode:
        raise SystemExit(f"failed: {command}")
    return said, time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    with TemporaryDirectory(prefix="detmon-benchmark-") as scratch:
        year, days, month, stations = (Path(scratch, name) for name in ("year.txt", "days.txt", "m.csv", "s.csv"))
        write_pems_raw(year, stations=1, days=365)
        write_pems_raw(days, stations=10, days=3)
        write_month(month, stations)
        clean = [*DETMON, "clean", "--out", Path(scratch, "out")]
        said, compiling = first_run([*clean, days], Path(scratch, "kernels"))
        run([sys.executable, "-m", "detmon.engine"], 1)
        converting = run([sys.executable, "-c", PYARROW, year, year.with_suffix(".parquet")], repeats).seconds
        jobs = ([year], [month, "--stations", stations], [days])
        a_year, a_month, three_days = (run([*clean, *job], repeats).seconds for job in jobs)
    print(f"a year of one two-lane station: {a_year:.1f} s, and {converting:.2f} s for pyarrow's conversion")
    print(f"the first run, on three days: {compiling:.0f} s")
    judge(
        [
            ("times pyarrow, for the year", a_year / converting, 30),
            ("seconds for a month of 28 stations", a_month, 5),
            ("seconds until it says that it is compiling", said, 5),
            ("seconds for three days of 10 stations", three_days, 3),
        ]
    )


if __name__ == "__main__":
    main()
