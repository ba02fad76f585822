"""Write this release's database and its answers for all later releases to match: python tests/service/stored/record.py

Run it once for each release. Never record a released version again.
"""

import base64
import gzip
import json
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import tvcm
import tvcm_engine
from tests.support import backends, studies
from tests.support.in_process import serving

NEW_ROWS = {"data": {"time": [3, 20], "x1": [0.5, -1], "x2": [1, 0.2], "arm": ["A", "B"]}}
QUESTIONS = [
    ("GET", "coefficients?points=5", None),
    ("GET", "coefficients?points=3&band=simultaneous&derivative=1", None),
    ("GET", "tests", None),
    ("POST", "predictions", NEW_ROWS),
    ("GET", "diagnostics", None),
]


def requests(client):
    inline = studies.request(24, covariates=["x1", {"column": "x2", "varying": False}, "arm"], basis={"knots": 2})
    data = inline["data"]
    data["arm"] = ["AB"[int(subject) % 2] for subject in data["id"]]
    data["event"] = [int(value * 1000) % 2 for value in data["y"]]
    data["grade"] = [int(value * 1000) % 4 for value in data["y"]]
    data["count"] = [grade**2 for grade in data["grade"]]
    data["site"], data["most"] = [int(subject) // 2 for subject in data["id"]], [3] * len(data["id"])
    data["floored"] = [max(value, floor := sorted(data["y"])[50]) for value in data["y"]]
    dataset = client.post("/v1/datasets", content=studies.csv_text(data)).json()
    stored = inline | {"data": None, "dataset_id": dataset["id"]}
    steady = [{"column": name, "varying": False} for name in ("x1", "x2")]  # which keeps the files small
    default = {name: value for name, value in stored.items() if name != "basis"} | {"covariates": [*steady, "arm"]}
    pinned = [*steady, {"column": "arm", "zero_until": 3}]
    return [
        inline,
        stored | {"filters": [{"column": "time", "at_least": 2}], "basis": {"kind": "bspline", "knots": 2}},
        stored | {"method": {"name": "bootstrap", "draws": 100}},
        stored | {"method": {"name": "gibbs", "draws": 100, "chains": 2}},
        stored | {"method": {"name": "variational", "draws": 100}, "basis": {"kind": "truncated_power", "knots": 2}},
        stored | {"correlation": "random_intercept"},
        stored | {"correlation": "subject_curve"},
        stored | {"family": "binomial", "response": "event"},
        default | {"labels": {"study": "A"}},
        default | {"method": {"name": "gibbs", "draws": 100, "chains": 2}},
        default | {"covariates": pinned, "interactions": [["x2", "arm"]], "cluster": "site"},
        default | {"period": 7},
        default | {"response": {"column": "floored", "lower_limit": floor}},
        default | {"family": "binomial", "response": "grade", "trials": "most"},
        default | {"family": "negative_binomial", "response": "count"},
        default | {"family": "ordinal", "response": "grade"},
    ]


def saved_fit(package, content):
    return [base64.b64encode(content).decode(), package.Fit.from_bytes(content).coefficients(points=3).model_dump()]


def record(client):
    """The key, each question with its answer, two saved fits, and a fit left in the queue."""
    _, key = client.services.store.keys.create("first")
    client.headers["Authorization"] = f"Bearer {key}"
    bodies = requests(client)
    paths = [f"/v1/fits/{studies.finished(client, body)['id']}" for body in bodies]
    questions = [("GET", f"/v1/datasets/{bodies[1]['dataset_id']}", None), *(("GET", path, None) for path in paths)]
    questions += [(method, f"{path}/{route}", body) for path in paths for method, route, body in QUESTIONS]
    several = {name: value for name, value in bodies[8].items() if name != "response"} | {"responses": ["y", "count"]}
    batch = client.post("/v1/batches", json=several, headers={"Prefer": "wait=100"}).raise_for_status().json()
    questions += [("GET", f"/v1/batches/{batch['id']}", None), ("GET", "/v1/fits?label=study:A", None)]
    model = {name: bodies[8][name] for name in ("subject", "time", "response", "covariates", "seed")}
    saved = {
        "tvcm_engine": saved_fit(tvcm_engine, client.get(f"{paths[8]}/export").content),
        "tvcm": saved_fit(tvcm, tvcm.fit(bodies[0]["data"], **model).to_bytes()),
    }
    exchanges = [[*one, client.request(one[0], one[1], json=one[2]).raise_for_status().json()] for one in questions]
    client.services.runner.close()
    return {"key": key, "exchanges": exchanges, "saved": saved, "queued": studies.post(client, bodies[2])["id"]}


def save(stem, kind, database, answers):
    stem.parent.mkdir(exist_ok=True)
    Path(f"{stem}.{kind}.gz").write_bytes(gzip.compress(database, mtime=0))
    Path(f"{stem}.json.gz").write_bytes(gzip.compress(json.dumps(answers).encode(), mtime=0))


def record_sqlite(stem):
    with tempfile.TemporaryDirectory() as folder:
        with serving(data_dir=folder) as client:
            answers, description = record(client), client.get("/openapi.json").raise_for_status().content
        Path(f"{stem}.openapi.json.gz").write_bytes(gzip.compress(description, mtime=0))
        with closing(sqlite3.connect(Path(folder) / "tvcm.sqlite3")) as database:
            database.execute("VACUUM INTO ?", [f"{folder}/copy"])
        save(stem, "sqlite3", Path(folder, "copy").read_bytes(), answers)


def record_postgresql(stem):
    with closing(backends.Postgres()) as server:
        url = server.new_database()
        with serving(database_url=url) as client:
            answers = record(client)
        save(stem, "sql", subprocess.check_output([backends.find_postgres() / "pg_dump", "--no-owner", url]), answers)


if __name__ == "__main__":
    assert not any(Path(__file__).parent.glob(f"{tvcm_engine.__version__}.*")), "Raise the version first."
    record_sqlite(Path(__file__).parent / tvcm_engine.__version__)
    record_postgresql(Path(__file__).parent / "postgresql" / tvcm_engine.__version__)
