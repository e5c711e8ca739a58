"""Follows platoons: the ripples in one station's count reach the next one travel time later."""

import numpy as np
from numba import njit

from detmon.checks.peers import DOWN, FAR_DOWN, neighbours
from detmon.checks.quantities import DEFAULT_SPEED_LIMIT
from detmon.inventory import Network
from detmon.state import State

LONGEST_POLL = 60  # seconds; a longer poll averages the platoons away
HISTORY_SECONDS = 150 * 60
REACH_SECONDS = 300  # the travel times, forwards and backwards, that are kept for each pair
LEARN_SECONDS, MEMORY_SECONDS = 1800, 8 * 3600
MATCHED = 6.0  # standard deviations by which a pair's best lag must stand out


class Platoons:
    """Pairs are (2, S): each station with the next one downstream, and with the one after that."""

    def __init__(self, network: Network, poll: int, state: State) -> None:
        self.network, self.poll = network, poll
        self.near = neighbours(network)
        self.reach = REACH_SECONDS // poll
        limits = np.nan_to_num(network.speed_limit, nan=DEFAULT_SPEED_LIMIT)
        miles = np.nan_to_num(network.miles[self.near[[DOWN, FAR_DOWN]]] - network.miles)
        self.travel = miles / (limits + 5) * 3600 / poll  # polls, at the speed that people drive
        # A ring that is written twice over, so that the latest polls are always one unbroken run.
        self._size = HISTORY_SECONDS // poll
        self._history = state.array("platoons.history", ("station", 2 * self._size), np.float32)
        self._head = state.array("platoons.head", (1,), np.int64)
        self._usual = state.array("platoons.usual", (2, "station"), np.float32)  # running mean and variance
        shape = (2, 2, "station", 2 * self.reach + 1)
        self._sums = state.array("platoons.sums", shape, np.float32, learned=True)  # products, and how many
        # for each pair: the best lag in polls, its score, and the number of polls behind it
        self.long_run = state.array("platoons.long_run", (3, 2, "station"), np.float32, learned=True)

    @property
    def _end(self) -> int:
        return int(self._head[0]) + self._size

    def add(self, values: np.ndarray, rows: slice) -> None:
        places = self.network.first_lane, self.network.lane_count
        _ripples(values, rows.start, rows.stop, *places, self.poll, self._usual, self._history, int(self._head[0]))
        self._head[:] = (self._head + rows.stop - rows.start) % self._size

    def learn(self, sound: np.ndarray) -> None:
        """Adds the last `LEARN_SECONDS` to what is known of the lag between each pair of `sound` stations."""
        polls, lower = LEARN_SECONDS // self.poll, self.near[[DOWN, FAR_DOWN]]
        pair, upper = np.nonzero((lower >= 0) & sound & sound[lower] & self.active(polls // 3))
        fresh = self.correlate(lower[pair, upper], upper, 0, self.reach, polls)
        self._sums[:, pair, upper] = self._sums[:, pair, upper] * np.float32(1 - LEARN_SECONDS / MEMORY_SECONDS) + fresh
        scores = score(self._sums)
        best = np.clip(scores.argmax(axis=-1), 1, 2 * self.reach - 1)[..., None]
        around = np.maximum(np.take_along_axis(scores, best + np.arange(-1, 2), -1), 0)
        lag = best[..., 0] - self.reach + (around[..., 2] - around[..., 0]) / (around.sum(axis=-1) + 1e-6)
        self.long_run[:] = lag, scores.max(axis=-1), self._sums[1, ..., self.reach]

    def active(self, polls: int) -> np.ndarray:
        """(S,): whether most of a station's last polls had free-flowing traffic to follow."""
        return 2 * np.count_nonzero(self._history[:, self._end - polls : self._end], axis=1) > polls

    def correlate(self, a: np.ndarray, b: np.ndarray, centre: np.ndarray | int, reach: int, polls: int) -> np.ndarray:
        """(2, n, 2 reach + 1): for each lag around the centre, the sum of a(t) b(t - lag) and its number of terms.

        The sums run over the latest polls for which all those lags are at hand.
        """
        sums, longest = np.zeros((2, len(a), 2 * reach + 1), np.float32), np.zeros(len(a), np.int64) + centre + reach
        _lagged(self._history, self._end, np.array(a), np.array(b), longest, polls, sums)
        return sums[..., ::-1]


def score(sums: np.ndarray) -> np.ndarray:
    """Standard deviations from no correlation."""
    return sums[0] / np.sqrt(sums[1] + 1)


@njit(cache=True, nogil=True)
def _ripples(
    values: np.ndarray,
    first_row: int,
    stop: int,
    first: np.ndarray,
    count: np.ndarray,
    poll: int,
    usual: np.ndarray,
    out: np.ndarray,
    column: int,
) -> None:
    """Each poll's departure from the last few minutes' count, in standard deviations; 0 where it says nothing."""
    size = out.shape[1] // 2
    for t in range(first_row, stop):
        for s in range(len(first)):
            volume = occupancy = lanes = 0.0
            for i in range(first[s], first[s] + count[s]):
                if values[0, t, i] >= 0:
                    volume += values[0, t, i]
                    occupancy += values[1, t, i] if values[1, t, i] > 0 else 0.0
                    lanes += 1
            ripple = 0.0
            if lanes:
                if usual[1, s] == 0:
                    usual[0, s] = usual[1, s] = volume + 1
                change = volume * count[s] / lanes - usual[0, s]
                usual[0, s] += change * poll / 150
                usual[1, s] += (change * change + 0.01 - usual[1, s]) * poll / 400
                if usual[0, s] > 0.8 and occupancy < 20 * lanes:  # in a queue, waves run backwards instead
                    ripple = max(-2.5, min(change / usual[1, s] ** 0.5, 2.5))
            at = (column + t - first_row) % size
            out[s, at] = out[s, at + size] = ripple


@njit(cache=True, nogil=True)
def _lagged(
    history: np.ndarray, end: int, a: np.ndarray, b: np.ndarray, longest: np.ndarray, polls: int, out: np.ndarray
) -> None:
    """The last axis of `out` runs from the longest lag down, so that the inner loop reads forwards."""
    lags = out.shape[2]
    for n in range(len(a)):
        products, terms = out[0, n], out[1, n]
        stop = end - max(lags - 1 - longest[n], 0)
        for t in range(stop - polls, stop):
            x = history[a[n], t]
            if x != 0:
                other = history[b[n], t - longest[n] :]
                for k in range(lags):
                    products[k] += x * other[k]
                    terms[k] += np.float32(other[k] != 0)
