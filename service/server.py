"""Serving the application with uvicorn."""

import gc
import os
import signal
import socket

import uvicorn
from fastapi import FastAPI

from service.app import create_app
from service.protocol import Protocol
from service.settings import Settings
from worker.logs import configure_logging, log


def listen(settings: Settings) -> socket.socket:
    """Take the port, before any worker starts."""
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    listener = socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class Server(uvicorn.Server):
    """Says when it is ready, and ends requests' waiting when it is told to stop."""

    def __init__(self, settings: Settings) -> None:
        self.app: FastAPI = create_app(settings)
        super().__init__(
            uvicorn.Config(
                self.app,
                root_path=settings.root_path,
                lifespan="on",
                http=Protocol,
                ws="none",
                log_config=None,
                access_log=False,
                server_header=False,
                timeout_keep_alive=75,  # longer than proxies and clients keep theirs, so that they close first
                timeout_graceful_shutdown=max(1, round(settings.shutdown_seconds)),
            )
        )

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)  # exits if the application fails to start
        for listener in sockets or []:
            host, port = listener.getsockname()[:2]
            url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
            log("listening", url=url, docs=f"{url}/docs")

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        log("stopping")
        self.app.state.services.stopping = True
        await super().shutdown(sockets)


def serve(settings: Settings, listener: socket.socket) -> None:
    """Serve until SIGTERM or Ctrl+C."""
    os.umask(0o077)
    configure_logging(settings.log_level)
    server = Server(settings)
    gc.freeze()  # the modules' objects stay for good, and scanning them would pause requests
    # uvicorn raises the signal again once it has stopped in good order, which would end the process as if killed.
    signal.signal(signal.SIGTERM, server.handle_exit)
    server.run([listener])
