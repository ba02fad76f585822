from contextlib import closing

import pytest

from tvcm_store import Store


@pytest.fixture
def store(tmp_path):
    """The SQLite store that `launcher`'s processes use too."""
    with closing(Store(str(tmp_path / "data" / "tvcm.sqlite3"))) as store:
        store.migrate()
        yield store


@pytest.fixture
def cluster(launcher, postgres, redis_server):
    """A launcher whose processes share PostgreSQL and Redis."""
    launcher.settings |= {"database_url": postgres.new_database(), "broker_url": redis_server.url, "sweep_seconds": 0.2}
    return launcher
