"""Where compiled kernels are kept, when they must be compiled again, and the notice that this is under way."""

import hashlib
import inspect
import logging
import os
import stat
import sys
import tempfile
from collections.abc import Iterator, Mapping
from enum import EnumMeta
from functools import cache
from numbers import Number
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

COMPILING = "Compiling the numerical code, which takes up to a minute."
log = logging.getLogger(__name__)


def digest(names: Mapping[str, Any]) -> str:
    """Of the constants and functions that a module's kernels can reach.

    numba builds those into a kernel, but renews it only when the kernel's own file changes. With this digest in its
    name, an upgrade cannot leave an outdated kernel in use.
    """
    return hashlib.blake2b(b"".join(_reachable(names, {names["__name__"]})), digest_size=4).hexdigest()


def kept(dispatcher: Any) -> Any:
    """numba tries NUMBA_CACHE_DIR, the installation and the home folder. A service's user may be able to write none."""
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        if folder := _private_folder():
            numba.config.CACHE_DIR = str(folder)
            dispatcher.enable_caching()
    return dispatcher


def _reachable(names: Mapping[str, Any], seen: set[str]) -> Iterator[bytes]:
    for name, value in sorted(names.items()):
        function = getattr(value, "py_func", value)
        home = sys.modules.get(function.__module__) if inspect.isfunction(function) else value
        if isinstance(value, EnumMeta):
            yield f"{name} {list(value)}".encode()
        elif name.isupper() and _is_numeric(value):
            yield f"{name} {value.tolist() if isinstance(value, np.ndarray) else value}".encode()
        elif inspect.ismodule(home) and home.__name__.startswith("detmon.") and home.__name__ not in seen:
            seen.add(home.__name__)
            if not hasattr(home, "__path__"):  # what a package holds depends on the order of imports
                yield _source(home.__file__)
                yield from _reachable(vars(home), seen)


def _is_numeric(value: Any) -> bool:
    return all(map(_is_numeric, value)) if isinstance(value, tuple) else isinstance(value, Number | np.ndarray)


@cache
def _source(path: str) -> bytes:
    return Path(path).read_bytes()


@cache
def _private_folder() -> Path | None:
    """In the temporary folder. Loading a kernel runs code, so a folder that another user could write is not used."""
    try:
        folder = Path(tempfile.gettempdir(), f"detmon-kernels-{os.getuid()}")
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
    except (OSError, AttributeError):  # Windows has no `getuid`
        return None
    private = found.st_uid == os.getuid() and found.st_mode & 0o777 == 0o700
    return folder if private and stat.S_ISDIR(found.st_mode) else None


class _Notice(event.Listener):
    """numba raises this event only for a function that it did not find on disk."""

    given = False

    def on_start(self, compiling: event.Event) -> None:
        dispatcher = compiling.data["dispatcher"]
        if not self.given and dispatcher.py_func.__module__.startswith("detmon."):
            self.given = True
            if dispatcher.stats.cache_path:
                log.warning("%s It is kept for later runs.", COMPILING)
            else:
                log.warning("%s To keep it for later runs, set NUMBA_CACHE_DIR to a writable folder.", COMPILING)

    def on_end(self, compiled: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
