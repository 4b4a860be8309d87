"""Real Redis and PostgreSQL servers on loopback, for as long as a test needs them."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import IN_CI

_INITDB = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
needs_postgres = pytest.mark.skipif(not _INITDB and not IN_CI, reason="PostgreSQL is not installed")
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


@contextmanager
def postgres_server(password="hunter2"):
    """PostgreSQL refuses to run as root, so root runs it as the user that Debian makes for it."""
    user, port = {"user": "postgres"} if os.geteuid() == 0 else {}, free_port()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(password)
        if user:
            shutil.chown(folder, "postgres")
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": folder, **user}
        setup = "-D data -U test -E UTF8 --no-locale -N -A password --pwfile password"
        subprocess.run([_INITDB, *setup.split()], check=True, **quiet)
        options = f"-p {port} -h 127.0.0.1 -k {folder} -F"
        control = [_INITDB.with_name("pg_ctl"), "-D", "data", "-w"]
        subprocess.run([*control, "-o", options, "start"], check=True, **quiet)
        try:
            yield f"postgresql+psycopg://test:{password}@127.0.0.1:{port}/postgres"
        finally:
            subprocess.run([*control, "-m", "immediate", "stop"], **quiet)
