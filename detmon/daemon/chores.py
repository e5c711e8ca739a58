"""Work that is done beside the cycle: checkpoints, merging files, retention."""

import threading

import numpy as np

from detmon.config.store import StoreSettings
from detmon.daemon.learner import Learner
from detmon.daemon.pulse import Pulse, Throttle
from detmon.store import Store, upkeep

_REST = 10  # in a backlog, checkpoints would fall due in every cycle
_MOST_UNMERGED = 8_000_000  # readings; past this the cycle waits for them to be merged


class Chores:
    def __init__(self, store: Store, learner: Learner, pulse: Pulse) -> None:
        self._store, self._learner, self._pulse = store, learner, pulse
        self._copy: tuple[int, dict[str, np.ndarray]] | None = None
        self._saving, self._tidying = Throttle(_REST), Throttle(1)
        self._save_lock, self._tidy_lock = threading.Lock(), threading.Lock()
        self._quarter: int | None = None  # in which the store ends
        self._tidied: int | None = None
        self._unmerged = 0

    def committed(self, settings: StoreSettings, readings: int) -> None:
        """Called by the cycle while the engine is where the store is. It only copies the state; `save` writes it."""
        engine, saved_to = self._learner.engine, self._learner.saved_to
        if engine is None or engine.end is None:
            return
        self._quarter, self._unmerged = engine.end // upkeep.QUARTER, self._unmerged + readings
        if self._unmerged > _MOST_UNMERGED:
            self.tidy(settings)
        due = saved_to is None or engine.end - saved_to >= settings.checkpoint_minutes * 60
        if due and self._copy is None and self._saving.due():
            self._copy = engine.end, {name: array.copy() for name, array in engine.export().items()}

    def save(self) -> None:
        with self._save_lock:
            if self._copy is not None:
                try:
                    self._write(*self._copy)
                finally:
                    self._copy = None

    def save_now(self) -> None:
        """Writes the engine's own arrays, so no cycle may be running."""
        engine = self._learner.engine
        with self._save_lock:
            self._copy = None
            if engine and engine.end is not None and engine.end != self._learner.saved_to:
                self._write(engine.end, engine.export())

    def _write(self, end: int, arrays: dict[str, np.ndarray]) -> None:
        with self._saving.working(), self._pulse.storing("checkpoint"):
            upkeep.checkpoint(self._store, end, arrays)
            self._learner.saved_to = end

    def tidy(self, settings: StoreSettings, *, everything: bool = False) -> None:
        with self._tidy_lock:
            quarter = self._quarter
            if everything or (quarter != self._tidied and self._tidying.due()):
                self._unmerged = 0
                with self._tidying.working(), self._pulse.storing("upkeep"):
                    upkeep.tidy(self._store, settings, everything=everything)
                    self._tidied = quarter
