import pytest

from tests.support import jobs, studies
from tests.support.studies import post, refused
from tests.support.waiting import eventually


@pytest.fixture
def running(client):
    """A fit that keeps the one worker busy."""
    path = f"/v1/fits/{post(client, jobs.endless())['id']}"
    eventually(lambda: client.get(path).json()["status"] == "running")
    yield path
    client.delete(path)


def test_a_running_fit_reports_progress_and_has_no_curves_yet(client, running):
    first = eventually(lambda: client.get(running).json()["progress"])
    assert eventually(lambda: first < client.get(running).json()["progress"] < 1)
    reply = client.get(f"{running}/coefficients")
    refused(reply, 409, "fit_not_finished")
    assert "Retry-After" in reply.headers
    waited = client.get(running, headers={"Prefer": "wait=1"})
    assert waited.json()["status"] == "running"
    assert waited.elapsed.total_seconds() >= 1
    assert jobs.metric(client, "tvcm_fits_running") == 1


def test_cancelling_frees_the_worker_and_a_cancelled_fit_never_starts(client, running):
    waiting, following = post(client, jobs.endless()), post(client, jobs.quick())
    for path in (f"/v1/fits/{waiting['id']}", running, running):
        assert client.post(f"{path}/cancel").json()["status"] == "cancelled"
    jobs.assert_seeded_result(client, following, jobs.quick())
    assert studies.ended(client, waiting)["attempts"] == 0
    refused(client.get(f"{running}/coefficients"), 409, "fit_cancelled")
    refused(client.post(f"/v1/fits/{following['id']}/cancel"), 409, "fit_ended")
    assert studies.ended(client, following)["status"] == "succeeded"


def test_a_fit_deleted_while_it_runs_stays_deleted_and_frees_the_worker(client, running):
    following = post(client, jobs.quick())
    assert client.delete(running).status_code == 204
    jobs.assert_seeded_result(client, following, jobs.quick())
    for reply in (client.get(running), client.delete(running), client.get(f"{running}/coefficients")):
        refused(reply, 404, "not_found")


def test_a_queued_fit_outlives_its_data_set(client, running):
    body = jobs.quick()
    dataset = client.post("/v1/datasets", content=studies.csv_text(body["data"])).json()["id"]
    fit = post(client, body | {"data": None, "dataset_id": dataset})
    assert client.delete(f"/v1/datasets/{dataset}").status_code == 204
    client.delete(running)
    jobs.assert_seeded_result(client, fit, body)


def test_the_list_is_paged_newest_first_and_filtered(client, running):
    made = [post(client, studies.request())["id"] for _ in range(5)]
    seen, cursor = [], ""
    while cursor is not None:
        page = client.get("/v1/fits", params={"limit": 2, "status": "succeeded", "cursor": cursor}).json()
        assert 1 <= len(page["items"]) <= 2
        seen, cursor = seen + [fit["id"] for fit in page["items"]], page["next_cursor"]
    assert seen[:5] == made[::-1]
    assert len(seen) == len(set(seen))
    assert [f"/v1/fits/{fit['id']}" for fit in client.get("/v1/fits?status=running").json()["items"]] == [running]
    for query in ("cursor=é", "cursor=AAAA", "cursor=" + "_" * 32, "limit=0", "limit=201", "status=done"):
        assert refused(client.get(f"/v1/fits?{query}"), 422)["problems"][0]["field"] == query.partition("=")[0]


@pytest.mark.parametrize("path", ["/v1/fits", "/v1/datasets"])
def test_a_list_ignores_no_parameter(client, path):
    refused(client.get(f"{path}?stauts=failed"), 422, "unknown_field")
    refused(client.get(f"{path}?limit=1&limit=2"), 422, "invalid_value")


def test_asking_for_what_another_process_has_deleted_does_not_keep_it_in_memory(client):
    body, services = studies.request(), client.services
    dataset = client.post("/v1/datasets", content=studies.csv_text(body["data"])).json()["id"]
    body |= {"data": None, "dataset_id": dataset}
    fit = post(client, body)
    studies.curves(client, fit)
    assert services.store.datasets.delete("", dataset)
    assert services.store.fits.delete("", fit["id"])
    services.cache.put("newest", "key", True, 0)
    refused(client.post("/v1/fits", json=body), 404)
    refused(client.get(f"/v1/fits/{fit['id']}/coefficients"), 404)
    assert next(reversed(services.cache._entries)) == ("newest", "key")


def test_a_fit_past_the_time_limit_fails_and_the_next_one_runs(make_client):
    client = make_client(time_limit_seconds=2)
    fit, following = post(client, jobs.endless()), post(client, jobs.quick())
    assert studies.ended(client, fit)["error"]["code"] == "time_limit"
    refused(client.get(f"/v1/fits/{fit['id']}/coefficients"), 409, "fit_failed")
    jobs.assert_seeded_result(client, following, jobs.quick())


def test_an_owner_past_the_limit_of_unfinished_fits_gets_429(make_client):
    client = make_client(max_unfinished_fits=2)
    first, second = post(client, jobs.endless()), post(client, jobs.quick(), Idempotency_Key="k")
    reply = client.post("/v1/fits", json=jobs.quick())
    assert "limit of 2" in refused(reply, 429, "too_many_fits")["detail"]
    assert int(reply.headers["Retry-After"]) > 0
    assert post(client, jobs.quick(), Idempotency_Key="k")["id"] == second["id"]
    assert post(client, studies.request())["status"] == "succeeded"
    client.post(f"/v1/fits/{first['id']}/cancel")
    assert post(client, jobs.quick())["status"] == "queued"


def test_old_data_sets_and_fits_go_only_where_retention_is_set(make_client):
    keeping = make_client(sweep_seconds=0.02)
    body = studies.request()
    dataset = keeping.post("/v1/datasets", content=studies.csv_text(body["data"])).json()
    paths = [f"/v1/datasets/{dataset['id']}", f"/v1/fits/{studies.finished(keeping, jobs.quick())['id']}"]
    unfinished = f"/v1/fits/{post(keeping, jobs.endless())['id']}"
    assert [keeping.get(path).status_code for path in paths] == [200, 200]
    make_client(sweep_seconds=0.02, retention_days=0.5 / 86_400)
    assert eventually(lambda: [keeping.get(path).status_code for path in paths] == [404, 404])
    assert keeping.get(unfinished).status_code == 200
