"""Decorators for the loops that numba compiles. Division by zero gives NaN or infinity in them, as in numpy."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numba import njit

from detmon.engine import kernel_cache

Result = TypeVar("Result")
Record: TypeAlias = Any  # one element of an array from `State.records`; compiled code reads its fields as attributes
NAN: Any = np.float32(np.nan)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function that Python calls. It is compiled once, and kept on disk."""
    function.__qualname__ += f"_{kernel_cache.digest(function.__globals__)}"
    return kernel_cache.kept(njit(**_OPTIONS)(function))


def inner(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function that only compiled code calls."""
    return njit(no_cpython_wrapper=True, **_OPTIONS)(function)


@inner
def clip(value: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    return low if value < low else high if value > high else value
