"""A short form of the fuzzing, and a check that it can fail."""

import numpy as np
import pytest

from detmon.common.errors import InputError
from tests.fuzz.run import PARSERS, fuzz, outcome


@pytest.mark.slow
@pytest.mark.parametrize("parser", PARSERS)
def test_a_mutated_input_is_read_or_refused_by_name(tmp_path, parser):
    found = dict(fuzz(parser, 0, range(round(200 * PARSERS[parser].share)), tmp_path))
    assert {number: fault for number, fault in found.items() if fault not in ("read", "refused")} == {}
    assert set(found.values()) == {"read", "refused"}


def spins(_):
    while True:
        pass


def blames_nothing(_):
    raise InputError("it cannot be read")


@pytest.mark.parametrize(
    ("parser", "fault"),
    [
        (spins, "Hang"),
        (lambda _: bytes(2**32), "MemoryError"),
        (lambda _: int("x"), "ValueError"),
        (lambda _: np.float32(3e38) * 100, "RuntimeWarning"),
        (blames_nothing, "the error names no file"),
    ],
)
def test_a_hang_a_blow_up_a_crash_an_overflow_and_a_nameless_error_are_faults(tmp_path, parser, fault):
    assert outcome(parser, tmp_path / "in.csv", seconds=0.2).startswith(fault)
