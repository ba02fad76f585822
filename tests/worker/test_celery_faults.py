"""Faults of Celery workers and of API processes, with real processes, Redis and PostgreSQL."""

from contextlib import closing

from tests.support import jobs, studies
from tests.support.processes import is_gone
from tests.support.waiting import eventually
from worker.broker import Publisher


def test_a_killed_child_s_fit_runs_again_until_its_third_attempt(cluster):
    cluster.worker(wait=False)
    client = cluster.server().client
    fit = studies.post(client, jobs.slow())
    jobs.process_running(cluster, fit).kill()
    assert jobs.assert_seeded_result(client, fit, jobs.slow())["attempts"] == 2

    poison = studies.post(client, jobs.endless())
    for attempt in (1, 2, 3):
        jobs.process_running(cluster, poison, attempt).kill()
    poison = studies.ended(client, poison)
    assert (poison["status"], poison["attempts"], poison["error"]["code"]) == ("failed", 3, "worker_lost")
    jobs.assert_seeded_result(client, studies.post(client, jobs.quick()), jobs.quick())
    assert jobs.metric(client, "tvcm_fits_ended_total") == 3
    jobs.assert_warm_before_each_fit(cluster)


def test_a_killed_worker_s_fit_goes_to_another_and_sigterm_hands_one_back(cluster):
    first = cluster.worker(wait=False)
    client = cluster.server().client
    fit = studies.post(client, jobs.slow())
    child = jobs.process_running(cluster, fit)
    first.process.kill()
    assert eventually(lambda: is_gone(child))
    second = cluster.worker(shutdown_seconds=0.1)
    assert jobs.assert_seeded_result(client, fit, jobs.slow())["attempts"] == 2
    assert jobs.metric(client, "tvcm_fits_ended_total") == 1

    unfinished = studies.post(client, jobs.endless())
    child = jobs.process_running(cluster, unfinished)
    assert second.stop() == 0
    unfinished = client.get(f"/v1/fits/{unfinished['id']}").json()
    assert (unfinished["status"], unfinished["attempts"]) == ("queued", 0)
    assert is_gone(child)


def test_two_apis_start_and_sweep_at_once_and_one_is_killed_mid_job(cluster, redis_server):
    servers = [cluster.server(wait=False, sweep_seconds=0.02) for _ in range(2)]
    worker = cluster.worker(wait=False, workers=2, shutdown_seconds=600)
    clients = [server.ready().client for server in servers]
    fits = [studies.post(clients[seed % 2], jobs.quick(seed)) for seed in range(6)]
    with closing(Publisher(redis_server.url)) as publisher:
        for fit in fits * 2:  # each message is delivered three times in all
            publisher.submit(fit["id"])
    for seed, fit in enumerate(fits):
        assert jobs.assert_seeded_result(clients[1 - seed % 2], fit, jobs.quick(seed))["attempts"] == 1

    fit = studies.post(clients[0], jobs.slow())
    jobs.process_running(cluster, fit)
    servers[0].kill()
    assert worker.stop() == 0  # it drains
    assert jobs.assert_seeded_result(clients[1], fit, jobs.slow())["attempts"] == 1
    assert jobs.metric(clients[1], "tvcm_fits_ended_total") == len(worker.events("fit_started")) == 7


def test_cancelling_or_deleting_a_running_fit_frees_the_worker(cluster):
    cluster.worker(wait=False)
    client = cluster.server().client
    cancelled, deleted, last = (studies.post(client, body) for body in (jobs.endless(), jobs.endless(), jobs.quick()))
    jobs.process_running(cluster, cancelled)
    assert client.post(f"/v1/fits/{cancelled['id']}/cancel").json()["status"] == "cancelled"
    jobs.process_running(cluster, deleted)
    assert client.delete(f"/v1/fits/{deleted['id']}").status_code == 204
    jobs.assert_seeded_result(client, last, jobs.quick())
    assert [fit["status"] for fit in client.get("/v1/fits").json()["items"]] == ["succeeded", "cancelled"]
