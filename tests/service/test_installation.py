"""The package installed elsewhere, with only its declared dependencies, must serve by itself."""

import shutil
import subprocess
import sys

import pytest

from tests.support import jobs, studies
from tests.support.processes import Server, environment
from tests.support.requirements import ROOT, require


def run(*command, folder):
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.fixture(scope="module")
def uv():
    return require(shutil.which("uv", path=ROOT / ".tools" / "bin") or shutil.which("uv"), "uv is not installed")


@pytest.fixture(scope="module")
def virtual_environment(uv, tmp_path_factory):
    """It holds the locked dependencies, as the image does."""
    folder = tmp_path_factory.mktemp("installed")
    run(uv, "venv", "--python", sys.executable, "venv", folder=folder)
    lock = ROOT / "requirements" / "runtime.txt"
    run(uv, "pip", "install", "--python", "venv", "--require-hashes", "--requirements", lock, folder=folder)
    return folder / "venv"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_serves_outside_the_checkout(uv, virtual_environment, launcher, tmp_path, source):
    if source == "wheel":
        run(uv, "build", "--wheel", "--python", sys.executable, "--out-dir", tmp_path / "dist", ROOT, folder=tmp_path)
        (package,) = (tmp_path / "dist").glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    install = ["pip", "install", "--python", virtual_environment, "--reinstall-package", "tvcm", package]
    run(uv, *install, folder=tmp_path)
    variables = {name: value for name, value in environment(workers=1).items() if name != "PYTHONPATH"}
    client = (
        launcher.start(Server, [virtual_environment / "bin" / "tvcm", "serve", "--port", "0"], variables).ready().client
    )

    body = jobs.quick()
    dataset = client.post("/v1/datasets", content=studies.csv_text(body["data"])).json()
    fit = studies.finished(client, body | {"data": None, "dataset_id": dataset["id"]})
    assert len(studies.curves(client, fit)) == 3
    for path in ("/docs", "/static/swagger-ui-bundle.js", f"/v1/fits/{fit['id']}/report"):
        assert client.get(path).status_code == 200
    assert (tmp_path / "tvcm-data" / "tvcm.sqlite3").exists()
