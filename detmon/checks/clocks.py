"""Finds a station whose clock is off: its platoons match both neighbours', but at the wrong time."""

import zlib
from collections.abc import Iterator

import numpy as np

from detmon.checks.findings import Verdict
from detmon.checks.peers import sides
from detmon.checks.platoons import MATCHED, Platoons, score
from detmon.checks.windows import WINDOW_SECONDS
from detmon.state import State

LEAST_SECONDS, MOST_SECONDS = 150, 62 * 60  # the offsets looked for; an hour is a daylight-saving slip
IN_STEP_SECONDS = 20 * 60
SEARCH_SECONDS = (25 * 60, 45 * 60, 80 * 60)  # a short look finds a plain match sooner, and a long one a faint one
IN_STEP, BACK_IN_STEP, EACH_SIDE, FOUND = 2.5, 3.5, 2.4, 3.9  # standard deviations


class ClockTest:
    def __init__(self, platoons: Platoons, state: State) -> None:
        self.platoons, self.poll = platoons, platoons.poll
        self.open = state.array("clocks.open", ("station",), np.bool_, learned=True)
        self._candidate = state.array("clocks.candidate", ("station",), np.int32, learned=True)
        self._in_step_at = state.array("clocks.in_step_at", ("station",), np.int64, learned=True)
        self._turn = np.array([zlib.crc32(s.id.encode()) % 12 for s in platoons.network.stations], np.int64)

    def decide(self, end: int, misplaced: np.ndarray) -> Iterator[Verdict]:
        active = self.platoons.active(IN_STEP_SECONDS // self.poll)
        near = self.platoons.near
        rows = sides((near >= 0) & (active & ~self.open & ~misplaced)[near])
        # The test is dear, so stations take turns: each quarter hour, unless one is already in question.
        turn = self._turn + end // WINDOW_SECONDS
        stations = np.flatnonzero(active & (rows[1] >= 0) & ((turn % 3 == 0) | self.open | (self._candidate != 0)))
        if not len(stations):
            return
        others = near[rows[:, stations], stations]
        lags, matched = self._usual_lags(stations, others, rows[:, stations])
        own, polls = np.tile(stations, 2), IN_STEP_SECONDS // self.poll
        in_step = _scores(self.platoons.correlate(own, others.ravel(), lags.ravel(), 1, polls)).max(axis=(0, 2))
        self._in_step_at[stations[in_step >= IN_STEP]] = end
        self._candidate[stations[in_step >= IN_STEP]] = 0
        for station in stations[self.open[stations] & (in_step >= BACK_IN_STEP)].tolist():
            self.open[station] = False
            yield Verdict("clock_offset", station, end, end - IN_STEP_SECONDS // 2)
        # One that has never matched its neighbours is searched only once an hour.
        due = matched | (turn[stations] % 12 == 0) | (self._candidate[stations] != 0)
        lost = (in_step < IN_STEP) & ~self.open[stations] & due
        if lost.any():
            yield from self._search(stations[lost], others[:, lost], lags[:, lost], end)

    def _usual_lags(self, stations: np.ndarray, others: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how many polls each station follows each of the others, and whether that was learned for either."""
        lag, strength, _ = self.platoons.long_run
        upstream = rows % 2 == 0
        pair = rows // 2, np.where(upstream, others, stations)
        matched = (strength[pair] >= MATCHED) & (np.abs(lag - self.platoons.travel)[pair] * self.poll < LEAST_SECONDS)
        lags = np.minimum(np.where(matched, lag[pair], self.platoons.travel[pair]), self.platoons.reach)
        return np.rint(np.where(upstream, lags, -lags)).astype(np.int64), matched.any(axis=0)

    def _search(self, stations: np.ndarray, others: np.ndarray, lags: np.ndarray, end: int) -> Iterator[Verdict]:
        half = MOST_SECONDS // self.poll // 2
        own, others_flat, lags = np.tile(stations, 2), others.ravel(), lags.ravel()

        def look(seconds: int) -> np.ndarray:
            """A late clock is sought in the station's latest polls, and an early one in its neighbours' latest."""
            late = self.platoons.correlate(own, others_flat, lags + half, half, seconds // self.poll)
            early = self.platoons.correlate(others_flat, own, half - lags, half, seconds // self.poll)
            return _scores(np.concatenate([early[..., :0:-1], late], axis=-1))

        looks, most = np.stack([look(seconds) for seconds in SEARCH_SECONDS]), 2 * half
        # After a sudden change of flow the ripples run together, and match by chance at many lags.
        looks /= np.maximum(looks.std(axis=-1, keepdims=True), 1)
        both = np.where(looks.min(axis=1) >= EACH_SIDE, looks.mean(axis=1), 0).max(axis=0)
        both[:, np.abs(np.arange(-most, most + 1)) * self.poll < LEAST_SECONDS] = 0
        offsets = np.where(both.max(axis=1) >= FOUND, both.argmax(axis=1) - most, 0)
        twice = (offsets != 0) & (np.abs(offsets - self._candidate[stations]) <= 1)
        self._candidate[stations] = offsets
        names = self.platoons.network.stations
        for n in np.flatnonzero(twice).tolist():
            station, minutes = int(stations[n]), offsets[n] * self.poll / 60
            self.open[station] = True
            since = max(int(self._in_step_at[station]) - IN_STEP_SECONDS // 2, end - SEARCH_SECONDS[1])
            evidence = (
                f"its platoons match those at {names[others[0, n]].id} and {names[others[1, n]].id}, "
                f"but are stamped {abs(minutes):.1f} minutes too {'late' if minutes > 0 else 'early'}"
            )
            yield Verdict("clock_offset", station, end, since, "clock_offset", evidence)


def _scores(sums: np.ndarray) -> np.ndarray:
    """(2 sides, n, lags). A travel time is seldom a whole number of polls, so two lags may share a match."""
    scores, shared = score(sums), score(sums[..., 1:] + sums[..., :-1])
    np.maximum(scores[..., 1:], shared, out=scores[..., 1:])
    np.maximum(scores[..., :-1], shared, out=scores[..., :-1])
    return scores.reshape(2, -1, scores.shape[-1])
