"""Redis and PostgreSQL servers of the tests' own, on free loopback ports. The benchmarks use these too."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import uuid
from pathlib import Path

import psycopg
import redis

from tests.support.waiting import eventually


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def find_redis():
    return shutil.which("redis-server")


def find_postgres():
    """The folder of the server's programs, which Debian keeps off the PATH."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return found and Path(found).resolve().parent


class Redis:
    """Keeps nothing on disk, so it restarts empty."""

    def __init__(self, *options, password=None):
        self.port, self._options = free_port(), options or ("--save", "")
        self.url = f"redis://{f':{password}@' if password else ''}127.0.0.1:{self.port}/0"
        self.client = redis.Redis.from_url(self.url, socket_timeout=5, retry=None)
        self._folder = tempfile.TemporaryDirectory()
        self.start()

    def start(self):
        command = [find_redis(), *self._options, "--bind", "127.0.0.1", "--port", str(self.port)]
        self.process = subprocess.Popen(command, cwd=self._folder.name, stdout=subprocess.DEVNULL)
        eventually(self._answers)

    def _answers(self):
        assert self.process.poll() is None, "Redis did not start"
        try:
            return self.client.ping()
        except redis.RedisError:
            return False

    def stop(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        self.stop()
        self.client.close()
        self._folder.cleanup()


class Postgres:
    """With a password, logins over TCP need it."""

    def __init__(self, user="tvcm", password=None):
        self.port, self._programs = free_port(), find_postgres()
        self._server_url = f"postgresql://{user}{f':{password}' if password else ''}@127.0.0.1:{self.port}"
        # Not under pytest's folder: as root the server must run as another user, who cannot enter that.
        self._folder = Path(tempfile.mkdtemp(prefix="tvcm-postgres-"))
        self._options = {"cwd": self._folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if os.geteuid() == 0:
            shutil.chown(self._folder, "nobody")
            self._options["user"] = "nobody"
        (self._folder / "password").write_text(password or "unused")
        (self._folder / "password").chmod(0o644)
        login = ["--username", user, "--pwfile", "password", "--auth", "scram-sha-256" if password else "trust"]
        command = [self._programs / "initdb", "data", *login, "--no-sync", "--encoding", "UTF8", "--locale", "C"]
        subprocess.run(command, check=True, **self._options)
        self.start()

    def start(self):
        command = [self._programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        self.process = subprocess.Popen(command, **self._options)
        eventually(self._answers)

    def _answers(self):
        assert self.process.poll() is None, "PostgreSQL did not start"
        try:
            psycopg.connect(f"{self._server_url}/postgres").close()
        except psycopg.OperationalError:
            return False
        return True

    def new_database(self, name=None):
        """Make an empty database and return its URL."""
        name = name or f"test_{uuid.uuid4().hex}"
        with psycopg.connect(f"{self._server_url}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{self._server_url}/{name}"

    def stop(self):
        """Cut every connection and stop."""
        self.process.send_signal(signal.SIGINT)
        self.process.wait(60)

    def close(self):
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait(60)
        shutil.rmtree(self._folder)
