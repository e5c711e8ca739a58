import pytest

from tests.store.postgres import postgres_server, postgres_url  # noqa: F401


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request):
    """The line of configuration that chooses it."""
    return "" if request.param == "sqlite" else f'store.url = "{request.getfixturevalue("postgres_url")}"'
