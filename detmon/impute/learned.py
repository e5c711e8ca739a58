"""The learned imputer: a ridge regression of each lane on its donors, for free flow and for queues.

Only fading second moments are kept, so a fit can be solved for whichever donors work when a gap opens. It shrinks
towards interpolation, and gives way to it where it has seen little traffic like the present.
"""

import numpy as np
from numba import njit

from detmon.impute.donors import QUEUE_TERMS, TERMS, Donors
from detmon.impute.gaps import SOURCES
from detmon.impute.recent import STATION_MEAN, USUAL
from detmon.inventory import Network
from detmon.model import OCCUPANCY, SPEED, VOLUME, Filled
from detmon.state import State

_QUEUE = 0.75  # of the free speed
_YOUNG = 500  # samples until which every poll is learned from
_SAMPLE_SECONDS = 120  # between samples after that; consecutive polls say much the same
_MEMORY = 5000.0  # samples: a week of free flow, and far longer for the rarer queues
_RIDGE = 0.02  # of each donor's own error variance
_PRIOR = 30.0  # samples that interpolation is worth
_LEARNED, _INTERPOLATED = SOURCES.index("learned"), SOURCES.index("interpolated")

# Moments are the lower triangle of (reading, terms...) by rows: free flow's, then the queue's.
_TERMS = len(TERMS)
_FREE_SIZE, _QUEUE_SIZE = ((n + 1) * (n + 2) // 2 for n in (_TERMS, QUEUE_TERMS))
_SAMPLES, _SCATTER, _PEAK = range(3)  # what was seen: a count, the weighted expected scatter, the highest level
_PATTERN, _EXPIRY, _UNEXPLAINED = range(_TERMS, _TERMS + 3)  # follow a fit's coefficients


class Regression:
    def __init__(self, network: Network, poll: int, donors: Donors, free_speed: np.ndarray, state: State) -> None:
        self._stride = max(_SAMPLE_SECONDS // poll, 1)
        self._layout = (*donors, network.station_of, free_speed)
        self._learned = (
            state.array("impute.moments", ("lane", 3, _FREE_SIZE + _QUEUE_SIZE), np.float32, learned=True),
            state.array("impute.seen", ("lane", 3, 2, 3), np.float32, learned=True),
            state.array("impute.fits", ("lane", 3, _TERMS + 3), np.float32, learned=True),
        )

    def process(
        self,
        tick: int,
        series: np.ndarray,
        learnable: np.ndarray,
        doubted: np.ndarray,
        misplaced: np.ndarray,
        wanted: np.ndarray,
        filled: Filled,
    ) -> None:
        """Fills what is wanted, in place, and learns from the rest. `tick` numbers the first poll since 1970."""
        due = (tick + np.arange(len(learnable))) % self._stride == 0
        readings = (series, learnable, doubted, misplaced, wanted, wanted.any(axis=0), due)
        scratch = (np.empty(_TERMS + 1, np.float32), np.empty((_TERMS, _TERMS + 2)))
        _regress(*readings, *self._layout, *self._learned, *scratch, filled.values, filled.error, filled.source)


@njit(cache=True, nogil=True, error_model="numpy")
def _regress(
    series: np.ndarray,
    learnable: np.ndarray,
    doubted: np.ndarray,
    misplaced: np.ndarray,
    wanted: np.ndarray,
    has_gap: np.ndarray,
    due: np.ndarray,
    kinds: np.ndarray,
    donors: np.ndarray,
    lags: np.ndarray,
    weights: np.ndarray,
    station_of: np.ndarray,
    free_speed: np.ndarray,
    moments: np.ndarray,
    seen: np.ndarray,
    fits: np.ndarray,
    x: np.ndarray,
    system: np.ndarray,
    values: np.ndarray,
    error: np.ndarray,
    source: np.ndarray,
) -> None:
    depth = series.shape[2] - len(due)
    for lane in range(len(donors)):
        own = station_of[lane]
        for t in range(len(due)):
            row = depth + t
            if not has_gap[t, lane]:
                slow = int(series[lane, SPEED, row, STATION_MEAN] < _QUEUE * free_speed[lane])
                if not (learnable[t, lane] and (due[t] or seen[lane, VOLUME, slow, _SAMPLES] < _YOUNG)):
                    continue
            queue = 0
            for f in range(SPEED, -1, -1):  # speed first, because it tells whether there is a queue
                filling = wanted[f, t, lane]
                # Read the donors, and interpolate between them.
                total = squares = weight = 0.0
                pattern = 1
                for term in range(_TERMS):
                    donor, value = donors[lane, term], np.nan
                    other = station_of[donor]
                    barred = donor < 0 or (other != own and (misplaced[t, other] or misplaced[t, own]))
                    if not barred and (filling or not doubted[t, other] or (donor == lane and term > 0)):
                        back = int(lags[lane, term])
                        value, part = series[donor, f, row - back, kinds[term]], lags[lane, term] - back
                        if part > 0:
                            value += part * (series[donor, f, row - back - 1, kinds[term]] - value)
                    if value != value and f == SPEED and kinds[term] == USUAL:
                        value = free_speed[lane]
                    x[term + 1], pattern = value, 2 * pattern + (value == value)
                    if value == value:
                        weight += weights[lane, term]
                        total += weights[lane, term] * value
                        squares += weights[lane, term] * value * value
                if weight == 0:
                    continue
                guess = total / weight
                if f == SPEED:
                    queue = int(guess < _QUEUE * free_speed[lane])
                # How far a reading should lie from the guess: its own noise, and the donors' disagreement.
                noise = 16.0 if f == SPEED else (guess + 0.3) * (1 + guess / 20 if f == OCCUPANCY else 0.5)
                scatter = noise + squares / weight - guess * guess
                terms, start = (QUEUE_TERMS, _FREE_SIZE) if queue else (_TERMS, 0)
                samples = seen[lane, f, queue, _SAMPLES]
                if filling:
                    pattern = 2 * pattern + queue
                    if fits[lane, f, _PATTERN] != pattern or samples >= fits[lane, f, _EXPIRY]:
                        squared = _solve(moments[lane, f, start:], terms, samples, x, weights[lane], system)
                        for term in range(_TERMS):
                            fits[lane, f, term] = system[term, _TERMS] if term < terms else 0.0
                        fits[lane, f, _PATTERN] = pattern
                        fits[lane, f, _EXPIRY] = samples + (1 + samples / 4 if samples < 400 else 100.0)
                        fits[lane, f, _UNEXPLAINED] = squared / (seen[lane, f, queue, _SCATTER] + 1e-9)
                    fitted = 0.0
                    for term in range(terms):
                        if x[term + 1] == x[term + 1]:
                            fitted += fits[lane, f, term] * x[term + 1]
                    trust = samples / (samples + _PRIOR)
                    if f != SPEED and guess > seen[lane, f, queue, _PEAK]:
                        trust *= seen[lane, f, queue, _PEAK] / guess
                    values[f, t, lane] = guess + trust * (fitted - guess)
                    error[f, t, lane] = np.sqrt(scatter * (1 - trust + trust * fits[lane, f, _UNEXPLAINED]))
                    source[f, t, lane] = _LEARNED if trust >= 0.5 else _INTERPOLATED
                elif learnable[t, lane] and values[f, t, lane] >= 0 and not misplaced[t, own]:
                    # Dividing by the expected error keeps a few wild polls from ruling the fit.
                    weight = 1 / np.sqrt(scatter)
                    if f == SPEED and values[VOLUME, t, lane] > 0:
                        weight *= values[VOLUME, t, lane]
                    x[0], fade = values[f, t, lane], np.float32(1 - 1 / _MEMORY)
                    for i in range(terms + 1):
                        if x[i] != x[i]:
                            x[i] = guess  # a donor that is out then neither gains nor loses against the rest
                        scaled = np.float32(weight * x[i])
                        for j in range(i + 1):
                            at = np.uint64(start + j)  # unsigned, which spares the test for a negative index
                            moments[lane, f, at] = fade * moments[lane, f, at] + scaled * x[j]
                        start += i + 1
                    level, peak = series[lane, f, row, STATION_MEAN], fade * seen[lane, f, queue, _PEAK]
                    seen[lane, f, queue, _SAMPLES] += 1
                    seen[lane, f, queue, _SCATTER] = fade * seen[lane, f, queue, _SCATTER] + weight * scatter
                    seen[lane, f, queue, _PEAK] = level if level > peak else peak


@njit(cache=True, nogil=True, error_model="numpy")
def _solve(
    moments: np.ndarray, terms: int, samples: float, x: np.ndarray, weights: np.ndarray, system: np.ndarray
) -> float:
    """Fits the terms that `x` has now. Leaves the coefficients in `system[:, _TERMS]`; returns the squared error."""
    result, prior = _TERMS, _TERMS + 1
    along = across = 0.0
    for i in range(terms):
        start, present = (i + 1) * (i + 2) // 2, x[i + 1] == x[i + 1]
        system[i, result] = moments[start] if present else 0.0
        system[i, prior] = weights[i] if present else 0.0
        along += system[i, prior] * system[i, result]
        for j in range(i + 1):
            system[j, i] = moments[start + j + 1] if present and x[j + 1] == x[j + 1] else 0.0
            across += (1 if i == j else 2) * system[i, prior] * system[j, prior] * system[j, i]
    # The pull is towards interpolation times the lane's usual ratio to it, and harder on a noisy donor.
    strength = _RIDGE + _PRIOR / (samples + 1e-3)
    for i in range(terms):
        alone = system[i, i] * (1 + 1e-5) - system[i, result] * system[i, result] / (moments[0] + 1e-9)
        pull = strength * (alone if alone > 0 else 0.0) + 1e-4 * system[i, i] + 1e-9
        system[i, i] += pull
        system[i, result] += pull * system[i, prior] * along / (across + 1e-12)
    for i in range(terms):  # Gaussian elimination on the upper triangle
        for j in range(i + 1, terms):
            ratio = system[i, j] / system[i, i]
            system[j, result] -= ratio * system[i, result]
            for k in range(j, terms):
                system[j, k] -= ratio * system[i, k]
    for i in range(terms - 1, -1, -1):
        for j in range(i + 1, terms):
            system[i, result] -= system[i, j] * system[j, result]
        system[i, result] /= system[i, i]
    squared = 0.0 + moments[0]
    for i in range(terms):
        start = (i + 1) * (i + 2) // 2
        squared -= 2 * system[i, result] * moments[start]
        for j in range(i + 1):
            squared += (1 if i == j else 2) * system[i, result] * system[j, result] * moments[start + j + 1]
    return squared if squared > 0 else 0.0
