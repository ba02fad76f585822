import csv
import io

import numpy as np
import pytest

import tvcm_engine
from tests.support import studies
from tests.support.studies import refused

CSV = {"Accept": "text/csv"}
PROFILES = {"first": {"x1": 1}, "second": {"x1": 0}}
NEW_ROWS = {"data": [{"time": 3, "x1": 1, "x2": 0.5}, {"time": 20, "x1": 0, "x2": -1}]}
GETS = ["coefficients", "tests", "diagnostics", "draws", "plot", "report", "findings"]
POSTS = {"coefficients": {}, "draws": {}, "contrasts": PROFILES, "predictions": NEW_ROWS}
POSTS["comparisons"] = {"covariate": "x1", "first": 1, "second": 0}


def path_of(client, **fields):
    return f"/v1/fits/{studies.finished(client, studies.request(**fields))['id']}"


def rows_of(reply):
    assert reply.headers["content-type"] == "text/csv; charset=utf-8", reply.text
    return list(csv.DictReader(io.StringIO(reply.text)))


@pytest.fixture(scope="module")
def path(client):
    return path_of(client, method={"name": "variational", "draws": 200})


def test_curves_are_those_of_least_squares_on_polynomials(client):
    request = studies.request(smoothing="none", basis={"knots": 0}, weights="observation")
    path = f"/v1/fits/{studies.finished(client, request)['id']}"
    time, x1, x2, y = (np.array(request["data"][name]) for name in ("time", "x1", "x2", "y"))
    design = np.column_stack([x * time**power for x in (1, x1, x2) for power in range(3)])
    polynomials = [np.polynomial.Polynomial(row) for row in np.linalg.lstsq(design, y)[0].reshape(3, 3)]
    times = [30, 0, 7.5, 7.5]

    for derivative in range(3):
        query = {"times": times, "derivative": derivative, "window": [5, 20]}
        answer = client.get(f"{path}/coefficients", params=query).json()
        assert answer == client.post(f"{path}/coefficients", json=query).json()
        assert answer["times"] == times
        for curve, polynomial in zip(answer["coefficients"], polynomials, strict=True):
            expected = polynomial.deriv(derivative)
            assert curve["estimate"] == pytest.approx(expected(np.array(times)))
            assert curve["average"]["estimate"] == pytest.approx((expected.integ()(20) - expected.integ()(5)) / 15)

    contrast = client.post(f"{path}/contrasts", json={"first": {"x2": 3}, "second": {"x2": 1}, "times": [9]}).json()
    assert contrast["contrast"]["estimate"] == pytest.approx([2 * polynomials[2](9)])
    predicted = client.post(f"{path}/predictions", json=NEW_ROWS).json()["estimate"][0]
    assert predicted == pytest.approx(np.dot([1, 1, 0.5], [polynomial(3) for polynomial in polynomials]))


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"method": {"name": "bootstrap", "draws": 100}},
        {"method": {"name": "gibbs", "draws": 100, "burn_in": 20, "chains": 2}},
        {"method": {"name": "variational", "draws": 100}, "correlation": "subject_curve"},
        {"correlation": "random_intercept"},
        {"family": "binomial"},
        {"family": "poisson", "method": {"name": "bootstrap", "draws": 100}},
    ],
    ids=str,
)
def test_a_stored_fit_answers_as_the_engine_does(client, fields):
    request = studies.request(subjects=30, **fields)
    if "family" in fields:
        counts = np.random.default_rng(1).poisson(0.7, len(request["data"]["y"]))
        request["data"]["y"] = counts.clip(0, 1 if fields["family"] == "binomial" else None).tolist()
    path = f"/v1/fits/{studies.finished(client, request)['id']}"
    data = request.pop("data")
    fit = tvcm_engine.fit(data, **request)
    curves = {"band": "simultaneous", "level": 0.9, "points": 5, "scale": "ratio" if "family" in fields else "link"}
    study = tvcm_engine.prepare(data, fit.specification)
    asked = [
        ("GET", "coefficients", curves, fit.coefficients(**curves)),
        ("GET", "tests", {"level": 0.8}, fit.tests(0.8)),
        (
            "GET",
            "diagnostics",
            {"folds": 3, "fold_by": "subject"},
            fit.diagnostics(None, study, folds=3, fold_by="subject"),
        ),
        ("POST", "contrasts", PROFILES | curves, fit.contrast(**PROFILES | curves)),
        ("POST", "predictions", NEW_ROWS, fit.predictions(**NEW_ROWS)),
    ]
    if "method" in fields:
        asked += [(method, "draws", {"times": [4]}, fit.draws(times=[4])) for method in ("GET", "POST")]
    else:
        refused(client.get(f"{path}/draws"), 422, "no_draws")
    for method, route, query, expected in asked:
        sent = {"params" if method == "GET" else "json": query}
        assert client.request(method, f"{path}/{route}", **sent).json() == expected.model_dump(mode="json")
        rows = rows_of(client.request(method, f"{path}/{route}", headers=CSV, **sent))
        for name, values in expected.table().items():
            if any(isinstance(value, float) for value in values):
                assert [float(row[name]) if row[name] else None for row in rows] == values


@pytest.mark.parametrize("route", ["coefficients", "tests", "diagnostics", "draws", "contrasts", "predictions"])
def test_the_specification_s_csv_example_has_the_real_columns(client, path, route):
    method = "get" if route in GETS else "post"
    operation = client.get("/openapi.json").json()["paths"][f"/v1/fits/{{fit_id}}/{route}"][method]
    header, *rows = csv.reader(io.StringIO(operation["responses"]["200"]["content"]["text/csv"]["example"]))
    reply = client.request(method, f"{path}/{route}", headers=CSV, json=None if route in GETS else POSTS[route])
    assert header == [name for name in rows_of(reply)[0] if name != "warnings"]
    assert {len(row) for row in rows} == {len(header)}


def test_outside_the_range_csv_has_empty_cells_and_says_why(client, path):
    rows = rows_of(client.get(f"{path}/coefficients?times=3&times=99", headers=CSV))
    assert [(bool(row["estimate"]), row["warnings"]) for row in rows[:2]] == [
        (True, "outside_range"),
        (False, "outside_range"),
    ]
    rows = rows_of(client.get(f"{path}/coefficients?times=99&extrapolate=true", headers=CSV))
    assert (bool(rows[0]["estimate"]), rows[0]["warnings"]) == (True, "extrapolated")
    assert "warnings" not in rows_of(client.get(f"{path}/coefficients", headers=CSV))[0]


@pytest.mark.parametrize(
    ("accept", "expected"),
    [
        ("", "application/json"),
        ("text/html,application/xhtml+xml,*/*;q=0.8", "application/json"),
        ("TEXT/CSV; charset=utf-8", "text/csv"),
        ("text/*", "text/csv"),
        ("text/csv, */*", "text/csv"),
        ("text/csv, application/json", "application/json"),
        ("text/csv;q=0.2, application/json;q=0.1", "text/csv"),
        ("text/csv;q=0.2, */*", "application/json"),
        ("application/json; q=0, */*;q=0.1", "text/csv"),
        ("text/csv;q=nan", "text/csv"),
        ("text/*, text/csv;q=0", None),
        ("application/xml", None),
    ],
)
def test_accept_chooses_the_type(client, path, accept, expected):
    reply = client.get(f"{path}/coefficients", headers={"Accept": accept})
    if expected is None:
        assert "text/csv" in refused(reply, 406, "not_acceptable")["detail"]
    else:
        assert (reply.headers["content-type"].partition(";")[0], reply.headers["vary"]) == (expected, "Accept")
        assert reply.text.startswith("term," if expected == "text/csv" else "{")


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("time=1", "did you mean `times`"),
        ("times=1,5", "times=0&times=7.5"),
        ("times=abc", "`times[0]`"),
        ("times=1_0", "`times[0]`"),
        ("times=nan", "finite"),
        ("times=", "`times[0]`"),
        ("level=95", "`level`"),
        ("level=0.9&level=0.8", "more than once"),
        ("points=2.5", "`points`"),
        ("points=10001", "10000"),
        ("points=" + "9" * 5000, "`points`"),
        ("extrapolate=perhaps", "`extrapolate`"),
        ("extrapolate=yes", "`extrapolate`"),
        ("points=3.0", "`points`"),
        ("points=1_0", "`points`"),
        ("times=1&points=3", "either"),
        ("window=1", "`window`"),
        ("scale=ratio", "Remove `scale`"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_query_is_refused_by_name(client, path, query, words):
    assert words in refused(client.get(f"{path}/coefficients?{query}"), 422)["detail"]


def test_no_route_ignores_what_it_is_sent(client, path):
    for route in GETS:
        refused(client.get(f"{path}/{route}?levle=0.9"), 422, "unknown_field")
    for route, body in POSTS.items():
        refused(client.post(f"{path}/{route}?level=0.9", json=body), 422, "unknown_field")
        refused(client.post(f"{path}/{route}", json=body | {"levle": 0.9}), 422, "unknown_field")


def test_an_unseen_level_is_refused_without_being_repeated(client):
    request = studies.request(covariates=["arm"])
    request["data"]["arm"] = ["ABC"[subject % 3] for subject in request["data"]["id"]]
    path = f"/v1/fits/{studies.finished(client, request)['id']}"
    for route, body in {
        "predictions": {"data": [{"time": 1, "arm": "A"}, {"time": 1, "arm": "secret"}]},
        "contrasts": {"first": {"arm": "secret"}, "second": {"arm": "A"}},
    }.items():
        reply = client.post(f"{path}/{route}", json=body)
        assert refused(reply, 422, "unknown_level")["problems"][0]["column"] == "arm"
        assert "secret" not in reply.text


def test_kept_answers_do_not_cross_fits_or_routes_or_outlive_the_fit(client):
    first, second = (path_of(client, seed=seed) for seed in (2, 3))
    texts = [client.get(f"{path}/{route}").text for path in (first, second) for route in ("coefficients", "tests")]
    assert len(set(texts)) == 4
    assert client.get(f"{first}/coefficients").text == texts[0]
    client.delete(first)
    for route in GETS:
        refused(client.get(f"{first}/{route}"), 404)


def test_a_fit_without_a_result_answers_409(client):
    fit = studies.post(client, studies.request(method={"name": "gibbs", "draws": 50_000}, correlation="subject_curve"))
    path = f"/v1/fits/{fit['id']}"
    client.post(f"{path}/cancel")
    for route in GETS:
        refused(client.get(f"{path}/{route}"), 409)
    for route, body in POSTS.items():
        refused(client.post(f"{path}/{route}", json=body), 409)


def test_deleting_the_data_set_takes_the_ids_and_leaves_the_rest(client):
    request = studies.request()
    dataset = client.post("/v1/datasets", content=studies.csv_text(request.pop("data"))).json()["id"]
    path = f"/v1/fits/{studies.finished(client, request | {'dataset_id': dataset})['id']}"
    before = client.get(f"{path}/diagnostics").json()
    assert len(before["influential_subjects"]) == 10

    client.delete(f"/v1/datasets/{dataset}")
    after = client.get(f"{path}/diagnostics").json()
    assert (after["aic"], after["influential_subjects"]) == (before["aic"], [])
    assert rows_of(client.get(f"{path}/diagnostics", headers=CSV))[0]["warnings"] == "data_unavailable"
    assert client.get(f"{path}/plot").status_code == 200
    refused(client.get(f"{path}/plot?kind=residuals"), 422, "data_unavailable")
    page = client.get(f"{path}/report").text
    assert "The data set has been deleted" in page
    assert page.count("<svg") == 5  # the typical course, two effects, the spread and the correlation
    assert 'class="means"' not in page


def test_the_specification_s_examples_run_and_its_media_types_are_served(client):
    paths = client.get("/openapi.json").json()["paths"]
    example = paths["/v1/fits"]["post"]["requestBody"]["content"]["application/json"]["example"]
    fit = studies.finished(client, example | {"method": "variational"})
    operations = [
        (path.replace("{fit_id}", fit["id"]), method, operation)
        for path in paths
        for method, operation in paths[path].items()
        if operation["tags"][0] in ("questions", "pictures")
    ]
    assert len(operations) == len(GETS) + len(POSTS)
    for path, method, operation in operations:
        body = operation["requestBody"]["content"]["application/json"]["example"] if method == "post" else None
        for media_type, described in operation["responses"]["200"]["content"].items():
            reply = client.request(method, path, json=body, headers={"Accept": media_type})
            assert (reply.status_code, reply.headers["content-type"].partition(";")[0]) == (200, media_type)
            if media_type == "text/csv":
                assert reply.text.startswith(described["example"].splitlines()[0])


@pytest.mark.parametrize("query", [{}, {"times": [-1, 3], "window": [2, 9]}, {"derivative": 1, "band": "simultaneous"}])
def test_curves_are_written_as_their_model_would_be_however_often_they_are_asked_for(client, query):
    request = studies.request()
    path = f"/v1/fits/{studies.finished(client, request)['id']}/coefficients"
    expected = tvcm_engine.fit(**request).coefficients(**query).model_dump(mode="json")
    for _ in range(3):  # computed, computed and kept, and from the cache
        assert list(client.get(path, params=query).json().items()) == list(expected.items())
