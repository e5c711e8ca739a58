"""Local time for UTC stamps."""

from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

DAY = 86400
_STEP = 900  # every zone changes its offset on a quarter hour


@lru_cache(maxsize=4096)
def _offset(zone: str, step: int) -> int:
    offset = datetime.fromtimestamp(step * _STEP, ZoneInfo(zone)).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def local_second(moment: int, zone: str) -> int:
    """The moment as the local clock shows it, in seconds since 1970: divide by DAY for the day and time of day."""
    return moment + _offset(zone, moment // _STEP)


def local_seconds(times: np.ndarray, zone: str) -> np.ndarray:
    steps, at = np.unique(times // _STEP, return_inverse=True)
    return times + np.array([_offset(zone, step) for step in steps.tolist()], np.int64)[at]


def local_date(moment: int, zone: str) -> date:
    return datetime.fromtimestamp(moment, ZoneInfo(zone)).date()


def day_span(day: date, zone: str) -> tuple[int, int]:
    """The first moment of a local day and of the next."""
    start, end = (datetime.combine(d, time(), ZoneInfo(zone)) for d in (day, day + timedelta(days=1)))
    return int(start.timestamp()), int(end.timestamp())


def iso(moment: int, zone: str) -> str:
    return datetime.fromtimestamp(moment, ZoneInfo(zone)).isoformat()


def iso_texts(moments: np.ndarray, zone: str) -> np.ndarray:
    """`iso` of each, many times as fast."""
    local = local_seconds(moments, zone)
    _, first, which = np.unique(local - moments, return_index=True, return_inverse=True)
    offsets = np.array([iso(moment, zone)[len("YYYY-MM-DDThh:mm:ss") :] for moment in moments[first].tolist()], "S")
    return np.strings.add(local.astype("datetime64[s]").astype("S19"), offsets[which])


def clock_time(moment: int, zone: str) -> str:
    """For evidence that is read days later: "09:40 on 4 Mar"."""
    local = datetime.fromtimestamp(moment, ZoneInfo(zone))
    return f"{local:%H:%M} on {local.day} {local:%b}"
