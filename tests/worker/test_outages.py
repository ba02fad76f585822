"""Redis and PostgreSQL going away under running processes."""

import signal

import psutil

from tests.support import jobs, studies
from tests.support.processes import is_gone
from tests.support.waiting import eventually


def accepted_promptly(client, body):
    reply = client.post("/v1/fits", json=body)
    assert reply.status_code == 202
    # Waiting for Redis takes a minute or for ever; an answer that does not wait takes hundredths of a second.
    assert reply.elapsed.total_seconds() < 2
    assert client.get("/readyz").json() == {"status": "ok", "database": "ok", "broker": "unavailable"}
    assert jobs.metric(client, "tvcm_broker_up") == 0
    return reply.json()


def test_fits_are_accepted_while_redis_is_stopped_or_frozen_and_run_once_it_is_back(cluster, redis_server):
    client = cluster.server().client
    lost = studies.post(client, jobs.quick(1))
    assert eventually(lambda: redis_server.client.llen("tvcm"))
    redis_server.stop()  # and the message with it
    worker = cluster.worker(wait=False)  # it starts while Redis is away
    unsent = accepted_promptly(client, jobs.quick(2))
    assert jobs.metric(client, "tvcm_queue_depth") == 2
    assert jobs.metric(client, "tvcm_queue_oldest_age_seconds") > 0
    redis_server.start()
    jobs.assert_seeded_result(client, lost, jobs.quick(1))
    jobs.assert_seeded_result(client, unsent, jobs.quick(2))

    redis_server.process.send_signal(signal.SIGSTOP)
    frozen = accepted_promptly(client, jobs.quick(3))
    redis_server.process.send_signal(signal.SIGCONT)
    jobs.assert_seeded_result(client, frozen, jobs.quick(3))

    running = studies.post(client, jobs.slow())
    jobs.process_running(cluster, running)
    redis_server.stop()
    after = accepted_promptly(client, jobs.quick(4))
    redis_server.start()
    jobs.assert_seeded_result(client, running, jobs.slow())
    jobs.assert_seeded_result(client, after, jobs.quick(4))
    assert client.get("/readyz").json()["broker"] == "ok"
    assert jobs.metric(client, "tvcm_fits_ended_total") == len(worker.events("fit_started")) == 5


def test_an_absent_database_gives_503_and_then_everything_recovers(cluster, postgres):
    cluster.worker(wait=False)
    client = cluster.server().client
    done = studies.finished(client, studies.request())
    curves = studies.curves(client, done)
    running, waiting = studies.post(client, jobs.slow()), studies.post(client, jobs.quick())
    child = jobs.process_running(cluster, running)
    assert eventually(lambda: client.get(f"/v1/fits/{running['id']}").json()["progress"])
    postgres.stop()
    try:
        assert eventually(lambda: client.get(f"/v1/fits/{done['id']}/coefficients").status_code == 503)
        for reply in (client.get("/v1/fits"), client.post("/v1/fits", json=jobs.quick()), client.get("/readyz")):
            studies.refused(reply, 503, "database_unavailable")
            assert int(reply.headers["Retry-After"]) > 0
        assert client.get("/healthz").status_code == 200
        assert jobs.metric(client, "tvcm_database_up") == 0
        assert eventually(lambda: child.cpu_percent(0.3) < 10)  # it has its result, and nowhere to put it
    finally:
        postgres.start()
    assert eventually(lambda: client.get("/v1/fits").status_code == 200)
    assert jobs.assert_seeded_result(client, running, jobs.slow())["attempts"] == 1
    jobs.assert_seeded_result(client, waiting, jobs.quick())
    assert studies.curves(client, done) == curves
    assert jobs.metric(client, "tvcm_fits_ended_total") == 3
    assert not is_gone(child)


def test_a_frozen_database_gives_503_and_no_hang(make_client, postgres):
    client = make_client(database_url=postgres.new_database())
    main = psutil.Process(postgres.process.pid)
    main.suspend()
    frozen = [main, *main.children()]
    try:
        for process in frozen:
            process.suspend()
        assert eventually(lambda: client.get("/v1/fits").status_code == 503)
        assert client.get("/healthz").status_code == 200
    finally:
        for process in frozen:
            process.resume()
    assert eventually(lambda: client.get("/readyz").status_code == 200)
