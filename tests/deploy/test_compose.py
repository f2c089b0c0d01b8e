"""docker-compose.yml and the Dockerfile, as far as they can be run without Docker."""

import os
import re
import subprocess
import tomllib
from functools import cache
from pathlib import Path

import pytest
import yaml

from local import ADMIN_TOKEN, CLEAN_ENV, KEYWARD, ROOT, Admin, Host, call, dockerfile, eventually, image_env, run

SECRETS = {
    "POSTGRES_PASSWORD": "for-the-superuser",
    "DATABASE_PASSWORD": "for-the-owner",
    "REDIS_PASSWORD": "for-redis",
    "KEYWARD_ADMIN_TOKEN": ADMIN_TOKEN,
}
NO_ENV = ROOT / "tests/deploy/empty.env"
CONFIG = [*os.environ["COMPOSE"].split(), "--env-file", NO_ENV, "--file", ROOT / "docker-compose.yml", "config"]


@cache
def services():
    return yaml.safe_load(run(*CONFIG, env=SECRETS))["services"]


class Compose(Host):
    """Each service's own command, environment, files and health check."""

    def up(self):
        self.start_postgres(services()["postgres"]["environment"]["DATABASE_PASSWORD"])
        self.start_redis(*services()["redis"]["command"][1:])
        for name in ("gateway", "ratelimit", "admin"):
            command, env = self.local(name, "command")
            self.start(name, [KEYWARD, *command], lambda name=name: self.is_healthy(name), env)

        (self.folder("bin") / "keyward").symlink_to(KEYWARD)
        command, env = self.local("envoy-config", "entrypoint")
        # LISTEN is an address of the service that reads the file.
        env["LISTEN"] = self.localize(services()["envoy-config"]["environment"]["LISTEN"], "envoy", {})
        for _ in range(2):  # it runs again at each `up`
            run(*command, env=env | {"PATH": f"{self.dir}/bin:{CLEAN_ENV['PATH']}"})

        upstream = Path(self.local("upstream", "command")[0][-1]).read_text()
        here = f"127.0.0.1, port_value: {self.port('upstream', 3000)}"
        (self.dir / "upstream.yaml").write_text(upstream.replace("0.0.0.0, port_value: 3000", here))
        self.start_envoy("upstream", self.dir / "upstream.yaml", lambda: self.is_healthy("upstream"))
        self.start_envoy("envoy", self.local("envoy", "command")[0][-1], lambda: self.is_healthy("envoy"))
        self.admin = Admin(self.port("admin", 8081))
        self.admin("/v1/workspaces", {"slug": "acme", "name": "Acme"})
        return self

    def local(self, name, field):
        service, mounts = services()[name], {"/var/lib/keyward": self.folder(name)}
        for volume in service.get("volumes", []):
            source, target = volume.split(":")[:2] if isinstance(volume, str) else (volume["source"], volume["target"])
            mounts[target] = source if source.startswith("/") else self.folder(f"volume.{source}")
        env = (image_env() if "build" in service else {}) | service.get("environment", {})
        return (
            [self.localize(word, name, mounts) for word in service[field]],
            {variable: self.localize(value, name, mounts) for variable, value in env.items()},
        )

    def is_healthy(self, name):
        def local(word):
            return re.sub(r"(?<=127\.0\.0\.1[:/])\d+", lambda port: str(self.port(name, port[0])), word)

        check = [local(word) for word in services()[name]["healthcheck"]["test"][1:]]
        return subprocess.run(check, env=CLEAN_ENV, capture_output=True, timeout=10).returncode == 0

    def get(self, path, headers=None):
        return call(self.port("envoy", 8080), path, headers)


@pytest.fixture(scope="module")
def compose():
    with Compose() as compose:
        yield compose.up()


@pytest.mark.parametrize("missing", SECRETS)
def test_no_secret_has_a_default(missing):
    env = CLEAN_ENV | {name: value for name, value in SECRETS.items() if name != missing}
    done = subprocess.run(CONFIG, env=env, capture_output=True, text=True, timeout=60)
    assert done.returncode != 0
    assert "set it in .env" in done.stderr


def test_only_envoy_and_the_rest_api_are_published_and_on_loopback():
    written = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    published = {name: service["ports"] for name, service in written.items() if "ports" in service}
    assert published == {"envoy": ["127.0.0.1:8080:8080"], "admin": ["127.0.0.1:8081:8081"]}


def test_services_share_a_network_with_what_they_call():
    def meet(one, other):
        return bool(set(services()[one]["networks"]) & set(services()[other]["networks"]))

    for name, service in services().items():
        assert name == "envoy-config" or "healthcheck" in service
        for needed in set(service.get("depends_on", {})) - {"envoy-config"}:
            assert meet(name, needed), (name, needed)
    assert not meet("upstream", "gateway")
    assert not meet("upstream", "ratelimit")


def test_a_key_is_checked_limited_and_billed(compose):
    assert compose.get("/health").status == 200
    assert compose.get("/").json["code"] == "key_missing"
    key_id, key = compose.admin.key(limits={"month": 2})
    replies = [compose.get("/orders", key) for _ in range(3)]
    assert [reply.status for reply in replies] == [200, 200, 429]
    assert (replies[0].json["workspace"], replies[0].json["key_id"]) == ("acme", key_id)
    eventually("usage", lambda: compose.admin.recorded(key_id) == 3)


def test_the_rest_api_answers_the_cli_in_its_container(compose):
    _, env = compose.local("admin", "command")
    assert "acme" in run(KEYWARD, "workspaces", "list", f"--url=http://127.0.0.1:{compose.admin.port}", env=env)


def test_keywards_role_is_bound_by_row_level_security(compose):
    powers = "SELECT rolsuper OR rolbypassrls FROM pg_roles WHERE rolname = 'keyward'"
    assert compose.psql("--no-align", "--tuples-only", "--command", powers) == "f\n"
    assert "row-level security" not in compose.log("gateway")


def test_the_image_is_not_root_and_is_given_all_that_the_build_reads():
    assert dockerfile("USER") == [["10001:10001"]]
    copied = {source for words in dockerfile("COPY", "build") for source in words[:-1]}
    assert copied == {line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")}
    assert all((ROOT / source).exists() for source in copied)

    manifest = tomllib.loads((ROOT / "Cargo.toml").read_text())
    assert set(manifest["workspace"]["members"]) <= copied
    packaged = manifest["package"]["include"]
    assert {path[1:] for path in packaged if not re.search("README|LICENSE", path)} <= copied
    for source in (source for path in copied - {"benches"} for source in (ROOT / path).rglob("*.rs")):
        for included in re.findall(r'include_(?:str|bytes)!\("([^"]+)"\)', source.read_text()):
            assert any((source.parent / included).resolve().is_relative_to(ROOT / path) for path in copied), included
