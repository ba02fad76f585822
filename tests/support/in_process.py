"""The service in a thread of the test's own process: quick to start, and open to inspection."""

import threading
from contextlib import contextmanager

from service.server import Server, listen
from service.settings import Settings
from tests.support.processes import http_client
from tests.support.waiting import eventually


@contextmanager
def serving(**settings):
    """Yield a client, which also has the service's `services` and `data_dir`."""
    settings = Settings(**{"port": 0, "workers": 1} | settings)
    server = Server(settings)
    with listen(settings) as listener, http_client(f"http://127.0.0.1:{listener.getsockname()[1]}") as client:
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            eventually(lambda: server.started or not thread.is_alive())
            client.services, client.data_dir = server.app.state.services, settings.data_dir
            yield client
        finally:
            server.should_exit = True
            thread.join(60)
