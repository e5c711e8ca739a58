import pytest

from tests.serve.rig import Rig


@pytest.fixture(scope="session")
def replayed(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("hour")) as rig:
        yield rig.run(62.5)


@pytest.fixture
def hour(replayed):
    """A daemon that has run from 10:00 to 11:02:30. Tests only read from it."""
    replayed.daemon.cycle()  # or it would count as stalled, late in a long run of tests
    return replayed


@pytest.fixture
def rig(tmp_path):
    """A daemon of the test's own, before its first reading."""
    with Rig(tmp_path) as rig:
        yield rig
