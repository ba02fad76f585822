import json
import math
from concurrent.futures import ThreadPoolExecutor

import pytest

import tvcm_engine
from tests.support import jobs, studies
from tests.support.studies import curves, finished, post, refused


def upload(client, data):
    return client.post("/v1/datasets", content=studies.csv_text(data)).json()["id"]


def without_data(body, **fields):
    return {name: value for name, value in body.items() if name != "data"} | fields


def untidy_request():
    """Every kind of column that a job must keep: text, booleans and long whole numbers, each with gaps."""
    body = studies.request(30, covariates=["x1", "arm", "flag", {"column": "site\0", "categorical": True}])
    ids = [int(subject) for subject in body["data"]["id"]]
    body["data"] |= {
        "id": [2**60 + subject for subject in ids],
        "arm": [("é", "B", "a")[subject % 3] for subject in ids],
        "flag": [subject % 4 < 2 for subject in ids],
        "site\0": [2 if subject % 5 < 2 else 10 for subject in ids],
    }
    for row, name in enumerate(["id", "arm", "flag", "site\0", "y"]):
        body["data"][name][7 * row] = None
    return body


def test_a_small_fit_answers_201_with_the_engine_s_result(client):
    body = studies.request()
    reply = client.post("/v1/fits", json=body)
    fit, expected = reply.json(), jobs.in_engine(body)
    assert (reply.status_code, reply.headers["Location"]) == (201, f"/v1/fits/{fit['id']}")
    assert (fit["status"], fit["progress"], fit["error"], fit["seed"]) == ("succeeded", 1, None, 1)
    assert fit["result"] == expected.summary.model_dump(mode="json")
    assert fit["engine_version"] == tvcm_engine.__version__
    assert client.get(reply.headers["Location"]).json() == fit
    jobs.assert_seeded_result(client, fit, body)


def test_the_recorded_request_repeats_a_fit_whose_seed_was_drawn(client):
    body = jobs.quick() | {"seed": None}
    first, other = finished(client, body), finished(client, body)
    assert first["request"]["seed"] == first["seed"] != other["seed"]
    assert first["request"]["basis"]["kind"] == "radial"
    assert "data" not in first["request"]
    again = finished(client, first["request"] | {"data": body["data"]})
    assert curves(client, again) == curves(client, first) != curves(client, other)


@pytest.mark.parametrize(
    ("method", "prefer", "status"),
    [
        ("variational", "", 201),
        ("wls", "respond-async", 202),
        ({"name": "bootstrap", "draws": 100}, "", 202),
        ({"name": "gibbs", "draws": 100, "burn_in": 10}, "nonsense, wait=soon", 202),
        ({"name": "bootstrap", "draws": 100}, "wait=150", 201),
        ("wls", 'Respond-Async; x=1, wait = "150"', 201),
    ],
)
def test_the_status_says_whether_the_fit_has_ended(client, method, prefer, status):
    body = studies.request(method=method)
    reply = client.post("/v1/fits", json=body, headers={"Prefer": prefer})
    assert reply.status_code == status
    assert ("Retry-After" in reply.headers) == (reply.json()["result"] is None) == (status == 202)
    assert ("wait=150" in reply.headers.get("Preference-Applied", "")) == ("150" in prefer)
    jobs.assert_seeded_result(client, reply.json(), body)


def test_untidy_columns_give_one_answer_inline_and_queued(client):
    body = untidy_request()
    inline, queued = finished(client, body), finished(client, body, Prefer="respond-async")
    assert (inline["result"]["subjects"], inline["result"]["dropped_rows"]) == (30, 5)
    assert [warning["code"] for warning in inline["warnings"]].count("rows_dropped") == 1
    for field in ("result", "warnings", "request", "data_digest"):
        assert inline[field] == queued[field]
    jobs.assert_seeded_result(client, inline, body)
    jobs.assert_seeded_result(client, queued, body)


def test_the_digest_follows_the_values_and_not_their_form(client):
    body = studies.request()
    data = body["data"]
    rows = [dict(zip(data, row, strict=True)) | {"unused": 1} for row in zip(*data.values(), strict=True)]
    same = [body, body | {"data": rows}, without_data(body, dataset_id=upload(client, data))]
    assert len({post(client, one)["data_digest"] for one in same}) == 1
    changed = body | {"data": data | {"y": [math.nextafter(data["y"][0], 99), *data["y"][1:]]}}
    assert post(client, changed)["data_digest"] != post(client, body)["data_digest"]


def test_the_digest_of_whole_numbers_with_gaps_is_that_of_their_decimal_form(client):
    body = studies.request()
    counts = [None, *(round(100 * value) for value in body["data"]["x2"][1:])]
    forms = [counts, [None, *map(float, counts[1:])], [0, *counts[1:]]]
    whole, decimal, filled = (post(client, body | {"data": body["data"] | {"x2": form}}) for form in forms)
    assert whole["data_digest"] == decimal["data_digest"] != filled["data_digest"]


def test_a_large_body_is_read_in_another_process_to_the_same_fit(client):
    body = untidy_request() | {"filters": [{"column": "time", "above": 0.5}]}
    small = post(client, body, Idempotency_Key="large")
    padding = " " * 3_000_000
    large = client.post("/v1/fits", content=json.dumps(body) + padding).json()
    assert [large[field] for field in ("result", "request", "data_digest")] == [
        small[field] for field in ("result", "request", "data_digest")
    ]
    retry = client.post("/v1/fits", content=json.dumps(body) + padding, headers={"Idempotency-Key": "large"})
    assert retry.json()["id"] == small["id"]
    refused(client.post("/v1/fits", content=json.dumps(body | {"time": 1}) + padding), 422, "invalid_value")
    refused(client.post("/v1/fits", content=json.dumps(without_data(body, dataset_id="x")) + padding), 404)


def test_a_fit_expected_or_found_to_be_slow_is_queued(make_client, monkeypatch):
    client = make_client(inline_seconds=1e-6)
    assert post(client, studies.request())["status"] == "queued"
    monkeypatch.setattr(tvcm_engine.Study, "estimated_seconds", property(lambda _: 0), raising=False)
    fit = post(client, studies.request())
    assert fit["status"] == "queued"
    jobs.assert_seeded_result(client, fit, studies.request())


def change(name, values):
    return lambda body: body["data"].update({name: values(body["data"])})


@pytest.mark.parametrize("method", ["wls", "gibbs"])
@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda body: body.update(time="tiem"), ["tiem", "time"]),
        (lambda body: body.update(covariate=["x1"]), ["`covariate`", "`covariates`"]),
        (lambda body: body.pop("subject"), ["`subject` is required"]),
        (lambda body: body.pop("data"), ["dataset_id"]),
        (lambda body: body.update(dataset_id="0" * 32), ["not both"]),
        (lambda body: body.update(basis={"knots": True}), ["basis.knots", "integer"]),
        (
            lambda body: body.update(covariates=["x1", {"column": "x2", "transform": "exec"}]),
            ["covariates[1].transform"],
        ),
        (lambda body: body.update(response={"column": "y", "transform": "log"}), ["log", "row"]),
        (lambda body: body.update(data="rows"), ["not a table"]),
        (change("y", lambda data: data["y"][1:]), ["y", "same length"]),
        (change("y", lambda data: [0.5, math.inf, *data["y"][2:]]), ["y", "row 2"]),
        (change("y", lambda data: [0.5, 0.5, math.nan, *data["y"][3:]]), ["y", "row 3"]),
        (change("x2", lambda data: [2 * value for value in data["x1"]]), ["x2"]),
        (change("x2", lambda data: [3] * len(data["y"])), ["x2", "constant"]),
        (change("id", lambda data: [1] * len(data["y"])), ["subject"]),
        (change("time", lambda data: [1] * len(data["y"])), ["one time"]),
    ],
)
def test_what_cannot_be_fitted_is_refused_before_anything_is_stored(client, method, edit, words):
    body = studies.request(method=method)
    body["data"]["y"][5] = -1.0
    edit(body)
    newest = client.get("/v1/fits?limit=1").json()["items"]
    problem = refused(client.post("/v1/fits", content=json.dumps(body)), 422)
    assert all(word in problem["detail"] for word in words), problem["detail"]
    assert [fit["id"] for fit in client.get("/v1/fits?limit=1").json()["items"]] == [fit["id"] for fit in newest]


@pytest.mark.parametrize("content", [b"", b"{", b"\xff\xfe", b'{"subject": "\\ud800"}', b"[]", b"null", b"1e999"])
def test_a_body_that_is_no_json_object_is_a_422(client, content):
    assert "JSON" in refused(client.post("/v1/fits", content=content), 422)["detail"]


def test_a_retry_gets_the_same_fit_and_another_body_is_refused(client):
    body = jobs.quick() | {"seed": None}
    with ThreadPoolExecutor(4) as threads:
        ids = set(threads.map(lambda _: post(client, body, Idempotency_Key="one")["id"], range(4)))
    relaid = json.dumps(body, sort_keys=True, indent=1)
    assert ids == {client.post("/v1/fits", content=relaid, headers={"Idempotency-Key": "one"}).json()["id"]}
    other_data = body | {"data": jobs.quick(seed=2)["data"]}
    for other in (body | {"seed": 5}, other_data):
        refused(client.post("/v1/fits", json=other, headers={"Idempotency-Key": "one"}), 422, "idempotency_key_reused")
    client.delete(f"/v1/fits/{ids.pop()}")
    assert post(client, other_data, Idempotency_Key="one")["status"] == "queued"


def test_a_key_used_with_one_method_s_defaults_is_refused_with_another_s(client):
    post(client, studies.request(method={"name": "wls"}), Idempotency_Key="method")
    for name in ("variational", "bootstrap", "gibbs"):
        body = studies.request(method={"name": name})
        reply = client.post("/v1/fits", json=body, headers={"Idempotency-Key": "method"})
        refused(reply, 422, "idempotency_key_reused")


def test_a_retry_still_finds_its_fit_after_the_data_set_is_deleted(client):
    body = studies.request()
    body = without_data(body, dataset_id=upload(client, body["data"]))
    fit = post(client, body, Idempotency_Key="two")
    client.delete(f"/v1/datasets/{body['dataset_id']}")
    assert post(client, body, Idempotency_Key="two") == fit
    refused(client.post("/v1/fits", json=body), 404, "not_found")


def test_untidy_names_and_columns_survive_postgresql(make_client, postgres):
    client, body = make_client(database_url=postgres.new_database()), untidy_request()
    for prefer in ("", "respond-async"):
        jobs.assert_seeded_result(client, post(client, body, Prefer=prefer), body)
    refused(client.get("/v1/fits/%00"), 404)
    refused(client.post("/v1/fits", json=without_data(body, dataset_id="\0")), 404)
