"""Real Redis, PostgreSQL, Apache and nginx on loopback, for as long as a test needs them."""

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
from tests.systems import ON_WINDOWS

_INITDB = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
_HAS_GATEWAYS = all(Path("/usr/sbin", name).exists() for name in ("apache2", "nginx"))
# Wine sees the files of Debian's servers, but cannot start them.
needs_postgres = pytest.mark.skipif(
    ON_WINDOWS or not (_INITDB or IN_CI), reason="Debian's PostgreSQL is not at hand"
)
needs_redis = pytest.mark.skipif(
    not shutil.which("redis-server") and not IN_CI, reason="Redis is not installed"
)
needs_gateways = pytest.mark.skipif(
    ON_WINDOWS or not (_HAS_GATEWAYS or IN_CI), reason="Debian's Apache and nginx are not at hand"
)

_APACHE = """
LoadModule mpm_event_module /usr/lib/apache2/modules/mod_mpm_event.so
LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
LoadModule proxy_module /usr/lib/apache2/modules/mod_proxy.so
LoadModule proxy_http_module /usr/lib/apache2/modules/mod_proxy_http.so
LoadModule rewrite_module /usr/lib/apache2/modules/mod_rewrite.so
ServerName localhost
Listen 127.0.0.1:{port}
PidFile {folder}/pid
ErrorLog {folder}/log
User nobody
Group nogroup
ProxyTimeout 1
ProxyPass /api/ {url}
# LimitRequestBody does not apply to proxied requests.
RewriteEngine On
RewriteCond %{{HTTP:Content-Length}} -gt{body_limit}
RewriteRule . - [R=413]
"""
_NGINX = """
daemon off;
master_process off;
pid {folder}/pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    client_max_body_size {body_limit};
    server {{
        listen 127.0.0.1:{port};
        location /api/ {{ proxy_pass {url}; proxy_read_timeout 1s; }}
    }}
}}
"""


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
def gateway(name, url, *, body_limit):
    """Put Apache or nginx in front of `url`, with a timeout of one second. Yield its own URL."""
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        file, text = Path(folder, "conf"), _APACHE if name == "apache" else _NGINX
        file.write_text(
            text.format(port=port, folder=folder, url=url, body_limit=body_limit), encoding="utf-8"
        )
        command = ["/usr/sbin/nginx", "-e", f"{folder}/log", "-c", file]
        if name == "apache":
            command = ["/usr/sbin/apache2", "-X", "-d", folder, "-f", file]
        with subprocess.Popen(command, start_new_session=True) as process:
            try:
                wait_until(lambda: is_listening(port), f"The start of {name}")
                yield f"http://127.0.0.1:{port}/api/"
            finally:
                process.kill()


@contextmanager
def redis_server(password="hunter2", port=None):
    port = port or free_port()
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
        Path(folder, "password").write_text(password, encoding="utf-8")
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
