"""Sequential tests (CUSUM) for a lane's count, occupancy and speed, each in both directions."""

import numpy as np

from detmon.checks.rules import LearnedTests
from detmon.checks.views import PHYSICS_A, SIBLINGS, SIDE_A, SIDE_B, Views
from detmon.model import OCCUPANCY
from detmon.state import State

SIGNS = np.array([-1, 1], np.float32)[:, None, None]
STEP = 2.0  # the most that one window adds to the evidence, so that no brief event can decide
AGREE = 0.7  # of the slack: how far every view must have moved
CAUTION = 0.6
SHARE = 0.45
ALONE = 7200
DOUBT = 0.6  # how much the slack widens where nothing has been learned
RECOVERY = 6.0  # evidence that a lane is back to normal
SLOW_WINDOWS = 300  # the memory of the guard against slow drift: about a day
SLOW_DRIFT = 0.04


class BiasTests:
    """Arrays are (2 directions, 3 tests, L) unless they say otherwise."""

    def __init__(self, settings: LearnedTests, state: State) -> None:
        def learned(name: str, *shape: int, dtype: type = np.float32) -> np.ndarray:
            return state.array(f"bias.{name}", (*shape, "lane"), dtype, learned=True)

        sizes = np.array([settings.count_bias, settings.occupancy_bias, settings.speed_bias], np.float32)[:, None]
        self._slack = np.abs(np.log1p(SIGNS * sizes)) / 2
        self._slack[1, OCCUPANCY] *= 1.5  # a slow lane looks the same, where no speed is measured
        self._threshold = settings.evidence
        self.evidence, self.since = learned("evidence", 2, 3), learned("since", 2, 3, dtype=np.int64)
        # weighted sums since then, and their weights: the bias itself, then each view of it
        self._sums = learned("sums", 2, 2, 3, 6)
        self._slow = learned("slow", 3, 2)
        self.open = learned("open", 3, dtype=np.int8)  # -1 or 1 while a bias is reported
        self._recovery, self.recovered = learned("recovery", 3), learned("recovered", 3, dtype=np.int64)
        self.suspect = learned("suspect", 3, dtype=np.bool_)

    def update(self, views: Views, start: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Takes in a window. Returns (3, L) each: the direction of a bias that is now certain, and recoveries."""
        slack = self._slack * (1 + DOUBT * views.doubt)
        most = STEP / (1 + CAUTION * views.doubt)
        step = np.nan_to_num(np.clip(2 * slack * (SIGNS * views.bias - slack) / views.variance, -2 * STEP, most))
        np.copyto(self.since, start, where=self.evidence == 0)
        np.maximum(self.evidence + step, 0, out=self.evidence)
        self._accumulate(views)
        agreed, alone, refuted = self._agreed(slack)
        self.suspect[:] = (agreed & (self.evidence > 0.3 * self._threshold)).any(axis=0) | (self.open != 0)
        certain = agreed & (alone | (end - self.since >= ALONE)) & (self.evidence >= self._threshold)
        # Evidence that the other views never bore out is about a neighbour or a ramp. Start afresh.
        self.evidence[~agreed & (self.open == 0) & (self.evidence > 1.6 * self._threshold)] = 0
        np.minimum(self.evidence, 1.7 * self._threshold, out=self.evidence)
        found = (certain[1].astype(np.int8) - certain[0]) * (self.open == 0)
        return found, self._recoveries(views, start, np.where(self.open > 0, refuted[1], refuted[0]))

    def settled(self) -> np.ndarray:
        """(3, L): whether a lane may be learned from. One that creeps away from both sides may not."""
        a, b = self._slow[:, 0], self._slow[:, 1]
        return ~self.suspect & ~((a * b > 0) & (np.minimum(np.abs(a), np.abs(b)) > SLOW_DRIFT))

    def shifts(self, test: int, lane: int) -> np.ndarray:
        """The ratios to usual since the bias began: the lane's own, then as each view sees it."""
        total, weight = self._sums[:, int(self.open[test, lane] > 0), test, :, lane]
        return np.exp(total / weight)

    def began(self, test: int, lane: int) -> int:
        return int(self.since[int(self.open[test, lane] > 0), test, lane])

    def reset(self, lanes: np.ndarray | slice | int, tests: int | slice = slice(None)) -> None:
        self.evidence[:, tests, lanes] = 0
        for array in (self.open, self._recovery, self.suspect):
            array[tests, lanes] = 0

    def _accumulate(self, views: Views) -> None:
        seen = np.concatenate([views.bias[:, None], views.witnesses], axis=1)
        known = ~np.isnan(seen) & ~np.isnan(views.bias)[:, None]
        weight = np.where(known, 1 / views.variance[:, None], np.float32(0))
        self._sums[0] += np.where(known, np.clip(seen, -1, 1), np.float32(0)) * weight
        self._sums[1] += weight
        self._sums *= (self.evidence > 0)[:, :, None] * np.float32(0.98)
        sides = slice(1 + SIDE_A, 1 + SIBLINGS)
        self._slow += np.where(known[:, sides], np.clip(seen[:, sides], -0.5, 0.5) - self._slow, 0) / SLOW_WINDOWS

    def _agreed(self, slack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = SIGNS[..., None] * self._sums[0] / self._sums[1]
        moved = moved[:, :, 1:] / np.maximum(AGREE * slack, SHARE * moved[:, :, 0])[:, :, None]
        against = moved < 1
        alone = ~against[:, :, SIBLINGS]
        # Lanes that drift together show nothing against each other; the sides and the physics must then be plain.
        plain = (moved[:, :, [SIDE_A, SIDE_B, PHYSICS_A]] > 1.5).all(axis=2)
        against[:, :, SIBLINGS] &= ~plain
        return ~against.any(axis=2) & (self.evidence > 0), alone, (np.delete(moved, SIBLINGS, axis=2) < 0.6).any(axis=2)

    def _recoveries(self, views: Views, start: int, refuted: np.ndarray) -> np.ndarray:
        if not self.open.any():
            return self.open != 0
        slack = np.where(self.open > 0, self._slack[1], self._slack[0])
        bias = np.where(np.isnan(views.bias), np.float32(np.nan), views.bias) * self.open
        step = np.nan_to_num(np.clip(2 * slack * (0.8 * slack - bias) / views.variance, -2 * STEP, STEP))
        np.copyto(self.recovered, start, where=self._recovery == 0)
        self._recovery[:] = np.maximum(self._recovery + step, 0) * (self.open != 0)
        return (self._recovery >= RECOVERY) | (refuted & (self.open != 0))
