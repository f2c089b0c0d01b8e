"""Runs what would be containers as processes on loopback, and calls them."""

import http.client
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from email.message import Message
from http.server import ThreadingHTTPServer
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
KEYWARD = os.environ["KEYWARD"]
ENVOY = os.environ["ENVOY"]
MODULE = Path(KEYWARD).with_name("libkeyward_envoy.so")
ADMIN_TOKEN = "an-admin-token-for-these-tests"
# The caller's own settings must not point anything at a real database.
CLEAN_ENV = {"PATH": os.environ["PATH"]}


class CommandFailed(AssertionError):
    pass


def run(*command, env=None, **options):
    done = subprocess.run(command, env=CLEAN_ENV | (env or {}), capture_output=True, text=True, timeout=60, **options)
    if done.returncode != 0:
        raise CommandFailed(f"{command}:\n{done.stdout}{done.stderr}")
    return done.stdout


def eventually(what, condition):
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        with suppress(ConnectionError):
            if result := condition():
                return result
        time.sleep(0.05)
    raise AssertionError(f"gave up waiting for {what}")


@dataclass
class Reply:
    status: int
    headers: Message
    text: str

    @property
    def json(self):
        return json.loads(self.text)


def call(port, path, headers=None, body=None, source="127.0.0.1", method=None):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10, source_address=(source, 0))
    try:
        method = method or ("GET" if body is None else "POST")
        connection.request(method, path, None if body is None else json.dumps(body), headers or {})
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read().decode())
    finally:
        connection.close()


def listens(port):
    socket.create_connection(("127.0.0.1", port), timeout=5).close()
    return True


@dataclass
class Admin:
    port: int
    token: str = ADMIN_TOKEN

    def __call__(self, path, body=None, method=None):
        headers = {"authorization": f"Bearer {self.token}", "content-type": "application/json"}
        reply = call(self.port, path, headers, body, method=method)
        assert reply.status in (200, 201), reply.text
        return reply.json

    def key(self, **fields):
        """A new key in the workspace `acme`, as its id and its header."""
        created = self("/v1/workspaces/acme/keys", {"name": "test", **fields})
        return created["id"], {"x-api-key": created["key"]}

    def recorded(self, key_id):
        return self(f"/v1/workspaces/acme/keys/{key_id}/usage")["statistics"]["total_requests"]


class Host(ExitStack):
    """Gives each named host's port a free one on loopback, and stops what it started."""

    def __init__(self):
        super().__init__()
        self.dir = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="keyward-deploy.")))
        self.dir.chmod(0o711)
        self.ports = {}
        self.processes = {}

    def port(self, host, port):
        if (host, int(port)) not in self.ports:
            # Bound but not listening: the kernel gives it to nobody else, and a server can still take it.
            holder = self.enter_context(socket.socket())
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            holder.bind(("127.0.0.1", 0))
            self.ports[host, int(port)] = holder.getsockname()[1]
        return self.ports[host, int(port)]

    def localize(self, text, own, mounts):
        """Rewrites the addresses and paths in an argument or a variable of the host `own`."""

        def address(match):
            return f"127.0.0.1:{self.port(own if match[1][0].isdigit() else match[1], match[2])}"

        text = re.sub(r"(0\.0\.0\.0|127\.0\.0\.1|[a-z]+):(\d{4})\b", address, text)
        targets = "|".join(map(re.escape, sorted(mounts, key=len, reverse=True)))
        return re.sub(targets, lambda match: str(mounts[match[0]]), text) if mounts else text

    def folder(self, name):
        (self.dir / name).mkdir(exist_ok=True)
        return self.dir / name

    def start(self, name, command, ready, env=None, stop=signal.SIGTERM, **options):
        log = self.dir / f"{name}.log"
        options.setdefault("cwd", self.folder(name))
        with log.open("w") as out:
            process = subprocess.Popen(command, env=CLEAN_ENV | (env or {}), stdout=out, stderr=out, **options)
        self.processes[name] = process, stop
        self.callback(self.stop, name)

        def is_up():
            assert process.poll() is None, f"{name} exited:\n{log.read_text()}"
            return ready()

        eventually(name, is_up)

    def stop(self, name):
        process, stop = self.processes[name]
        process.send_signal(stop)
        try:
            return process.wait(30)
        finally:
            process.kill()

    def log(self, name):
        return (self.dir / f"{name}.log").read_text(errors="replace")

    def serve(self, handler, port=0):
        """Runs an HTTP server in this process, and returns its port."""
        server = self.enter_context(ThreadingHTTPServer(("127.0.0.1", port), handler))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.callback(server.shutdown)
        return server.server_port

    def start_envoy(self, name, config, ready, env=None):
        flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "warn"]
        self.start(name, [ENVOY, "--config-path", config, *flags], ready, env)

    def start_redis(self, *flags):
        port = self.port("redis", 6379)
        self.start("redis", ["redis-server", *flags, "--bind", "127.0.0.1", "--port", str(port)], lambda: listens(port))

    def start_postgres(self, password):
        """A server with the role and the database that Compose makes. Only the superuser needs no password."""
        programs = Path(shutil.which("initdb")).resolve().parent
        data, port = self.folder("postgres"), str(self.port("postgres", 5432))
        user = {"user": 65534, "group": 65534} if os.geteuid() == 0 else {}  # it refuses to run as root
        if user:
            shutil.chown(data, **user)
        run(programs / "initdb", "-D", data, "-U", "postgres", "-E", "UTF8", "--no-locale", "-N", cwd=data, **user)
        (data / "pg_hba.conf").write_text("host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 md5\n")
        self.start(
            "postgres",
            [programs / "postgres", "-D", data, "-h", "127.0.0.1", "-p", port, "-k", "", "-F"],
            lambda: subprocess.run([programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", port]).returncode == 0,
            stop=signal.SIGINT,
            **user,
        )
        self.psql("--file", ROOT / "envoy/compose/postgres.sql", env={"DATABASE_PASSWORD": password})

    def psql(self, *arguments, env=None):
        url = f"postgres://postgres@127.0.0.1:{self.port('postgres', 5432)}"
        return run("psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", url, *arguments, env=env)


def dockerfile(instruction, stage=None):
    """The words after each such instruction in a stage, by default the last."""
    stages = re.split(r"(?m)^(?=FROM )", (ROOT / "Dockerfile").read_text().replace("\\\n", " "))
    [text] = [text for text in stages if re.match(f"FROM .* AS {stage}\n", text)] if stage else stages[-1:]
    lines = text.splitlines()
    return [line.split()[1:] for line in lines if line.startswith(f"{instruction} ")]


def image_env(stage=None):
    return dict(word.split("=", 1) for words in dockerfile("ENV", stage) for word in words)
