import pytest

from tests.support import SHARED, require


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real detector data that lies beside a developer's checkout."""
    require((SHARED / "data").is_dir(), "../shared/data")
    return SHARED / "data"
