"""Fixtures for every folder. They import the service only when used, so that the engine's tests start quickly."""

import os
from contextlib import ExitStack, closing

import pytest

os.environ["OPENBLAS_NUM_THREADS"] = "1"
for name in [name for name in os.environ if name.startswith("TVCM_") and not name.startswith("TVCM_TESTS_")]:
    del os.environ[name]  # a developer's own settings must not lead the tests to a real database

pytest.register_assert_rewrite("tests.support")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A client of a service without keys, shared by one file's tests."""
    from tests.support.in_process import serving

    with serving(data_dir=tmp_path_factory.mktemp("service") / "data") as client:
        yield client


@pytest.fixture
def make_client(tmp_path):
    """Starts services with settings of their own. They share a data folder unless given another."""
    from tests.support.in_process import serving

    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(serving(**{"data_dir": tmp_path / "data"} | settings))


@pytest.fixture
def launcher(tmp_path):
    """Starts real `tvcm` processes."""
    from tests.support.processes import Launcher

    with closing(Launcher(tmp_path)) as launcher:
        yield launcher


@pytest.fixture
def start_server(launcher):
    """Starts a real `tvcm serve`."""
    return launcher.server


@pytest.fixture(scope="session")
def postgres():
    from tests.support import backends, requirements

    requirements.require(backends.find_postgres(), "PostgreSQL is not installed")
    with closing(backends.Postgres()) as server:
        yield server


@pytest.fixture
def redis_server():
    from tests.support import backends, requirements

    requirements.require(backends.find_redis(), "Redis is not installed")
    with closing(backends.Redis()) as server:
        yield server
