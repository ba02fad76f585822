import asyncio
import socket
from contextlib import suppress

import pytest
import uvicorn

from service.protocol import MAX_HEAD_BYTES, Protocol
from tests.support import studies


def test_a_head_past_the_limit_is_a_problem_that_names_it(client):
    assert client.get("/healthz", headers={"Padding": "x" * (MAX_HEAD_BYTES - 1000)}).status_code == 200
    reply = client.get("/healthz", headers={"Padding": "x" * MAX_HEAD_BYTES})
    assert "65,535" in studies.refused(reply, 400, "bad_request")["detail"]


def test_a_head_that_never_ends_is_cut_off(client):
    sent = 0
    with socket.create_connection((client.base_url.host, client.base_url.port), timeout=60) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\nPadding: ")
        with suppress(ConnectionError):
            while sent < 100 * 2**20:
                sent += connection.send(b"x" * 2**16)
    assert sent < 100 * 2**20


def test_an_offer_of_http_2_is_ignored_and_the_body_still_arrives(client):
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}
    for _ in range(2):  # on one connection
        assert client.post("/v1/fits", json=studies.request(), headers=offer).status_code == 201
        assert client.get("/healthz", headers=offer).status_code == 200


@pytest.mark.parametrize(
    ("sent", "reply"),
    [(b"", b""), (b"GET / HTTP/1.1\r\nHo", b""), (b"GET / HTTP/1.1\r\nHost: x\r\n\r\n", b"HTTP/1.1 204")],
    ids=["silent", "half a head", "a slow reply"],
)
def test_a_connection_is_closed_unless_a_request_is_under_way(sent, reply):
    async def slow(scope, receive, send):
        await asyncio.sleep(0.7)
        await send({"type": "http.response.start", "status": 204})
        await send({"type": "http.response.body"})

    async def exchange():
        options = {"port": 0, "lifespan": "off", "log_config": None, "timeout_keep_alive": 0.5}
        server = uvicorn.Server(uvicorn.Config(slow, http=Protocol, **options))
        serving = asyncio.create_task(server.serve())
        while not server.started:
            await asyncio.sleep(0.01)
        reader, writer = await asyncio.open_connection(*server.servers[0].sockets[0].getsockname())
        try:
            writer.write(sent)
            return await asyncio.wait_for(reader.read(), 30)
        finally:
            writer.close()
            server.should_exit = True
            await serving

    assert asyncio.run(exchange())[:12] == reply
