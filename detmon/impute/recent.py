"""What each lane and station has read lately: the series from which gaps are filled."""

import numpy as np
from numba import njit

from detmon.inventory import Network
from detmon.model import SPEED, VOLUME
from detmon.state import State

# The series. The first five carry on through a gap of up to FRESH seconds, and are NaN after it.
LANE = 0  # the lane's reading
LANE_MEAN = 1  # its exponential average
STATION = 2  # the mean lane of its station, allowing for the usual share of any lanes that are out
STATION_MEAN = 3  # the exponential average of that
SIBLINGS = 4  # the same as STATION, judged from the other lanes alone
USUAL = 5  # the lane's time-of-day profile
HELD = 6  # LANE_MEAN, however old
AGE = 7  # seconds since the lane last read
_SERIES, _LAGGED = 8, 3  # only the first three are ever read at a lag

FRESH = 120
_SHARE_MEMORY = 10_000.0  # seconds over which a lane's share of its station is averaged
_MEAN, _AGE, _OWN, _ALL, _STATION_MEAN, _STATION_AGE = range(6)


class Recent:
    def __init__(self, network: Network, poll: int, smoothing: float, pooled: np.ndarray, state: State) -> None:
        self.depth = FRESH // poll + 1  # earlier polls that come before each period's own
        self._poll, self._smoothing, self._pooled = poll, smoothing, pooled
        self._bounds = np.append(network.first_lane, len(network.lanes))
        self._past = state.array("impute.past", ("lane", 3, self.depth, _LAGGED), np.float32, np.nan)
        self._carried = state.array("impute.recent", ("lane", 3, 6), np.float32, np.nan, learned=True)

    def process(
        self, known: np.ndarray, learnable: np.ndarray, line: np.ndarray, offset: int, hour: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The series, (L, 3, depth + T, series), and (T, S) whether a station has a reading under suspicion.

        The first poll comes `offset` seconds along the profile's `line`. Learnable readings are added to `hour`.
        """
        polls, lanes = learnable.shape
        series = np.empty((lanes, 3, self.depth + polls, _SERIES), np.float32)
        doubted = np.zeros((polls, len(self._bounds) - 1), bool)
        clock = (float(self._poll), float(offset), self._smoothing)
        state = (self._past, self._carried, hour)
        _follow(known, learnable, self._bounds, self._pooled, line, *clock, *state, series, doubted)
        return series, doubted


@njit(cache=True, nogil=True, error_model="numpy")
def _follow(
    known: np.ndarray,
    learnable: np.ndarray,
    bounds: np.ndarray,
    pooled: np.ndarray,
    line: np.ndarray,
    poll: float,
    offset: float,
    smoothing: float,
    past: np.ndarray,
    carried: np.ndarray,
    hour: np.ndarray,
    series: np.ndarray,
    doubted: np.ndarray,
) -> None:
    depth, polls = past.shape[2], known.shape[1]
    gain, keep = 1 - np.exp(-poll / smoothing), np.exp(-poll / _SHARE_MEMORY)
    for station in range(len(bounds) - 1):
        first, stop = bounds[station], bounds[station + 1]
        for f in range(3):
            for t in range(polls):
                total = weights = shares = lanes = 0.0
                empty = False
                for lane in range(first, stop):
                    value, share = known[f, t, lane], carried[lane, f, _OWN] / carried[lane, f, _ALL]
                    if pooled[lane] and (value == value or share == share):
                        share = share if share == share else 1.0
                        shares, lanes = shares + share, lanes + 1
                        weight = known[VOLUME, t, lane] if f == SPEED else 1.0
                        empty |= weight == 0
                        if value == value:
                            weight = weight if weight > 0 else 1.0
                            total, weights = total + weight * value, weights + weight * share
                level = total / weights * shares / lanes
                earlier, age = carried[first, f, _STATION_MEAN], carried[first, f, _STATION_AGE]
                mean, age = earlier, age if empty else age + poll
                if level == level:
                    mean, age = earlier + gain * (level - earlier) if age <= FRESH + poll else level, 0.0
                carried[first, f, _STATION_MEAN], carried[first, f, _STATION_AGE] = mean, age
                if not age <= FRESH:
                    mean = earlier = np.nan
                for lane in range(first, stop):
                    value, held, age = known[f, t, lane], carried[lane, f, _MEAN], carried[lane, f, _AGE]
                    others = level
                    if f != SPEED or known[VOLUME, t, lane] != 0:
                        age += poll
                    if value == value:
                        if held == held:
                            held += (gain if age == poll else 1 - np.exp(-age / smoothing)) * (value - held)
                        else:
                            held = value
                        age = 0.0
                        own, whole = carried[lane, f, _OWN], carried[lane, f, _ALL]
                        weight = known[VOLUME, t, lane] if f == SPEED and known[VOLUME, t, lane] > 0 else 1.0
                        rest = weights - weight * (own / whole if own == own else 1.0)
                        others = (total - weight * value) / rest * shares / lanes if rest > 1e-3 else np.nan
                        if not learnable[t, lane]:
                            doubted[t, station] = True
                        else:
                            hour[0, f, lane] += value
                            hour[1, f, lane] += 1
                            if pooled[lane]:  # the small constants keep a share defined through an empty night
                                carried[lane, f, _OWN] = (keep * own if own == own else 5.0) + value + 1e-3
                                carried[lane, f, _ALL] = (keep * whole if own == own else 5.0) + level + 1e-3
                    carried[lane, f, _MEAN], carried[lane, f, _AGE] = held, age
                    fresh, row = held if age <= FRESH else np.nan, depth + t
                    series[lane, f, row, LANE] = value if value == value else fresh
                    series[lane, f, row, LANE_MEAN] = fresh
                    series[lane, f, row, STATION] = level if level == level else mean
                    series[lane, f, row, STATION_MEAN] = mean
                    series[lane, f, row, SIBLINGS] = others if others == others else earlier
                    series[lane, f, row, USUAL] = line[0, f, lane] + line[1, f, lane] * (offset + t * poll)
                    series[lane, f, row, HELD] = held
                    series[lane, f, row, AGE] = age
            for lane in range(first, stop):
                for row in range(depth):
                    for kind in range(_LAGGED):
                        series[lane, f, row, kind] = past[lane, f, row, kind]
                for row in range(depth):
                    for kind in range(_LAGGED):
                        past[lane, f, row, kind] = series[lane, f, polls + row, kind]
