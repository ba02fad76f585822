"""The database of every release opens, and gives the answers that it gave then."""

import gzip
import json
from pathlib import Path

import pytest

import tvcm_engine
from tests.support import studies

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


@pytest.mark.parametrize("release", RELEASES)
def test_a_release_s_database_gives_its_answers_and_finishes_its_queued_fit(make_client, tmp_path, release):
    (tmp_path / "tvcm.sqlite3").write_bytes(gzip.decompress((FOLDER / f"{release}.sqlite3.gz").read_bytes()))
    recorded = json.loads(gzip.decompress((FOLDER / f"{release}.json.gz").read_bytes()))
    client = make_client(data_dir=tmp_path)
    client.headers["Authorization"] = f"Bearer {recorded['key']}"
    assert len(recorded["exchanges"]) > 40
    for method, path, body, answer in recorded["exchanges"]:
        assert_holds(answer, client.request(method, path, json=body).json(), path)
    assert studies.ended(client, {"id": recorded["queued"]})["status"] == "succeeded"
