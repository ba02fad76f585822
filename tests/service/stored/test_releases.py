"""The database of every release opens, and gives the answers that it gave then."""

import base64
import gzip
import json
import sqlite3
import subprocess
from contextlib import closing
from importlib import import_module
from pathlib import Path

import pytest

import tvcm_engine
from tests.support import studies
from tests.support.backends import find_postgres

FOLDER = Path(__file__).parent
RELEASES = sorted(path.name.removesuffix(".sqlite3.gz") for path in FOLDER.glob("*.sqlite3.gz"))


def assert_holds(recorded, current, where):
    """Fields may be added and messages reworded. Numbers may differ only by another machine's rounding."""
    if isinstance(recorded, dict):
        for name in recorded.keys() - {"message"}:
            assert_holds(recorded[name], current[name], f"{where}.{name}")
    elif isinstance(recorded, list):
        for position, pair in enumerate(zip(recorded, current, strict=True)):
            assert_holds(*pair, f"{where}[{position}]")
    else:
        assert current == (pytest.approx(recorded, rel=1e-7, abs=1e-10) if isinstance(recorded, float) else recorded), (
            where
        )


def test_this_release_has_been_recorded():
    assert tvcm_engine.__version__ in RELEASES, "run tests/service/stored/record.py"


def assert_answers_and_finishes_its_queued_fit(client, stem):
    recorded = json.loads(gzip.decompress(Path(f"{stem}.json.gz").read_bytes()))
    client.headers["Authorization"] = f"Bearer {recorded['key']}"
    assert len(recorded["exchanges"]) > 40
    for method, path, body, answer in recorded["exchanges"]:
        assert_holds(answer, client.request(method, path, json=body).json(), path)
    for package, (content, curves) in recorded.get("saved", {}).items():  # The first release recorded none.
        opened = import_module(package).Fit.from_bytes(base64.b64decode(content))
        assert_holds(curves, opened.coefficients(points=3).model_dump(), package)
    assert studies.ended(client, {"id": recorded["queued"]})["status"] == "succeeded"
    assert client.delete(f"/v1/fits/{recorded['queued']}").status_code == 204  # its key may still write


@pytest.mark.parametrize("release", RELEASES)
def test_a_release_s_sqlite_file_opens_and_can_shrink(make_client, tmp_path, release):
    (tmp_path / "tvcm.sqlite3").write_bytes(gzip.decompress((FOLDER / f"{release}.sqlite3.gz").read_bytes()))
    assert_answers_and_finishes_its_queued_fit(make_client(data_dir=tmp_path), FOLDER / release)
    with closing(sqlite3.connect(tmp_path / "tvcm.sqlite3")) as database:
        assert database.execute("PRAGMA freelist_count").fetchone() == (0,)


@pytest.mark.parametrize("release", RELEASES)
def test_a_release_s_postgresql_database_opens(make_client, postgres, release):
    url, stem = postgres.new_database(), FOLDER / "postgresql" / release
    script = gzip.decompress(Path(f"{stem}.sql.gz").read_bytes())
    subprocess.run([find_postgres() / "psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", url], input=script, check=True)
    assert_answers_and_finishes_its_queued_fit(make_client(database_url=url), stem)
