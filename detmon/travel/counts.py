"""Vehicles in against vehicles out: what is stored between two counting stations, where no detector sees it.

Ramps are rarely counted, so each pair of stations learns its usual ratio and how much its balance wanders. The store
is a CUSUM of the vehicles that were due at the second station and did not come.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from detmon.state import State
from detmon.travel.conditions import Conditions
from detmon.travel.layout import AXIS, Layout, pick
from detmon.travel.smoothing import History

_LONGEST_LAG = 10  # minutes from one station to the other; pairs further apart are not compared
_RATIO_MEMORY = 20.0  # minutes
_NOISE_MEMORY = 90.0  # minutes
_WINDOW = 0.8  # kept each minute of the recent balance, whose spread is the noise
_WARM_UP = 10.0  # minutes before a pair is believed
_ALARM = 3.5  # standard deviations of the balance
_FEWEST = 10.0  # vehicles that can be called a pile-up
_RAMP_DRIFT = 0.06  # the share of the flow by which ramps may shift the ratio within minutes
_NARROWEST = 2.0  # vehicles a minute per lane that still get past anything short of a closure
_JAM = 150.0  # vehicles a mile and lane that a queue holds at most, beyond free flow
_STEPS, _AGE, _IN, _OUT, _BALANCE, _NOISE, _STORED = range(7)


@dataclass(frozen=True, slots=True)
class Balance:
    """Per link as (M, N), for the pair of counting stations around it."""

    first: np.ndarray  # the pair; -1 where there is none
    last: np.ndarray
    share: np.ndarray  # the link's share of the pair's length
    unseen: np.ndarray  # vehicles stored in the pair beyond what its speeds show; 0 while the counts agree
    margin: np.ndarray  # vehicles that could be stored without showing; NaN where the counts cannot tell


class Counter:
    def __init__(self, layout: Layout, state: State) -> None:
        self._layout = layout
        self._counts = History(state, "counts", _LONGEST_LAG + 1)
        self._pairs = state.array("travel.pairs", (AXIS, 7), np.float64, learned=True)

    def process(self, now: Conditions) -> Balance:
        layout = self._layout
        counting = ~np.isnan(now.count)
        first, last = layout.before(counting), layout.after(counting)[:, layout.down]
        paired = (first >= 0) & (last > first)
        first, last = np.where(paired, first, -1), np.where(paired, last, -1)
        lag = layout.length * layout.across(now.free_pace)
        shown = layout.length * layout.across(np.fmax(now.flow * (now.pace - now.free_pace), 0))
        inputs = (np.where(first == layout.index, last, -1), lag, shown, now.pace > 1.5 * now.free_pace)
        unseen, margin = np.zeros(lag.shape), np.full(lag.shape, np.nan)
        counts = self._counts.extend(now.count)
        _compare(counts, *map(np.ascontiguousarray, inputs), layout.miles, layout.lanes, self._pairs, unseen, margin)
        share = np.where(paired, layout.length / np.maximum(layout.miles[last] - layout.miles[first], 1e-9), 0)
        unseen, margin = np.where(paired, pick(unseen, first), 0), np.where(paired, pick(margin, first), np.nan)
        return Balance(first, last, share, unseen, margin)


@njit(cache=True, nogil=True, error_model="numpy")
def _compare(
    counts: np.ndarray,
    partner: np.ndarray,
    link_lag: np.ndarray,
    link_shown: np.ndarray,
    slow: np.ndarray,
    miles: np.ndarray,
    lanes: np.ndarray,
    pairs: np.ndarray,
    unseen: np.ndarray,
    margin: np.ndarray,
) -> None:
    for m in range(partner.shape[0]):
        for a in range(partner.shape[1]):
            b = partner[m, a]
            lag = shown = 0.0
            for link in range(a, b):
                lag, shown = lag + link_lag[m, link], shown + link_shown[m, link]
            if b < 0 or lag >= _LONGEST_LAG:
                pairs[a, _STORED] *= _WINDOW
                continue
            if pairs[a, _STEPS] != b - a:
                pairs[a, _STEPS] = b - a
                pairs[a, _AGE] = pairs[a, _BALANCE] = pairs[a, _STORED] = 0.0
            row, whole = m + _LONGEST_LAG + 1, int(lag)
            due = (1.0 - lag + whole) * counts[row - whole, a] + (lag - whole) * counts[row - whole - 1, a]
            age, stored, usual = pairs[a, _AGE], pairs[a, _STORED], pairs[a, _IN] + 1.0
            spread = np.sqrt(pairs[a, _NOISE] * usual)
            alarm = _FEWEST + _ALARM * spread
            if due >= 0.0:
                surplus = due * (pairs[a, _OUT] + 1.0) / usual - counts[row, b] if age > 0.0 else 0.0
                balance = pairs[a, _BALANCE] = _WINDOW * pairs[a, _BALANCE] + surplus + 1e-9
                if stored <= alarm:
                    light = _NARROWEST * lanes[b] / (usual + 2.0 * _NARROWEST * lanes[b])
                    stored += surplus - usual * (light * light * 2.0 + _RAMP_DRIFT)
                else:
                    # A queue that has begun to discharge is soon gone, whatever the counts still owe.
                    stored = stored * (0.75 if balance < -spread else 0.98) + surplus
                if stored < 0.0 or age < _WARM_UP or (slow[m, a] and (slow[m, b] or b == a + 1)):
                    stored = 0.0 if stored < 0.0 or b == a + 1 or age < _WARM_UP else shown
                if stored > _JAM * lanes[a] * (miles[b] - miles[a]) and not slow[m, a]:
                    stored = age = 0.0  # more than fit, so it is the ratio that changed
                if age < _WARM_UP or not (slow[m, a] or slow[m, b]):
                    age += 1.0
                    rate = (0.3 if stored > alarm else 1.0) / (age if age < _RATIO_MEMORY else _RATIO_MEMORY)
                    pairs[a, _IN] += rate * (due + 1e-9 - pairs[a, _IN])
                    pairs[a, _OUT] += rate * (counts[row, b] + 1e-9 - pairs[a, _OUT])
                    square = balance * balance / usual + 0.02
                    square = 9.0 * pairs[a, _NOISE] if age > _WARM_UP and square > 9.0 * pairs[a, _NOISE] else square
                    pairs[a, _NOISE] += (square - pairs[a, _NOISE]) / (age if age < _NOISE_MEMORY else _NOISE_MEMORY)
                pairs[a, _AGE], pairs[a, _STORED] = age, stored
            if age >= _WARM_UP:
                margin[m, a] = alarm
                unseen[m, a] = stored - shown if stored > alarm and stored > shown else 0.0
