"""Real Redis and PostgreSQL servers on loopback, for as long as a test needs them."""

import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest

from tests.support import IN_CI

needs_redis = pytest.mark.skipif(
    not shutil.which("redis-server") and not IN_CI, reason="Redis is not installed"
)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(is_ready, what):
    for _ in range(1500):
        if is_ready():
            return
        time.sleep(0.02)
    raise AssertionError(f"{what} did not happen")


def is_listening(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


@contextmanager
def redis_server(password="hunter2"):
    port = free_port()
    options = ["--port", str(port), "--bind", "127.0.0.1", "--save", "", "--requirepass", password]
    with subprocess.Popen(["redis-server", *options], stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: is_listening(port), "Redis's start")
            yield f"redis://:{password}@127.0.0.1:{port}/0"
        finally:
            process.kill()
