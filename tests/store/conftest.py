from contextlib import closing

import pytest

from tvcm_store import Store


@pytest.fixture(params=["sqlite", "postgresql"])
def location(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "sqlite":
        return str(tmp_path / "data" / "tvcm.sqlite3")
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def store(location):
    with closing(Store(location)) as store:
        store.migrate()
        yield store
