"""The Dockerfile's stage `envoy` and `envoy/gateway-module`, as far as they run without Docker and Kubernetes."""

import os
import platform
import re
import socket
from pathlib import Path

import pytest
import yaml

from gateway import RESERVED_PORTS, Gateway, deployment, only
from local import CLEAN_ENV, ENVOY, KEYWARD, MODULE, ROOT, call, dockerfile, eventually, image_env, listens, run
from mesh import SECRET, TRUSTED_PROXY, typed
from plain import Plain
from test_manifests import validate


@pytest.fixture(scope="module")
def gateway():
    with Gateway() as gateway:
        yield gateway.deploy()


def test_the_default_image_is_keyward_alone():
    assert dockerfile("ENTRYPOINT") == [['["keyward"]']]


def test_the_image_has_the_tested_envoy_and_finds_the_module():
    compose = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    assert dockerfile("FROM", "envoy")[0][0] == compose["services"]["envoy"]["image"]
    folder = image_env("envoy")["ENVOY_DYNAMIC_MODULES_SEARCH_PATH"]
    assert {words[-1] for words in dockerfile("COPY", "envoy")} == {f"{folder}/{MODULE.name}", "/usr/local/bin/keyward"}


def test_the_image_is_not_root_and_keeps_the_grpc_port_to_itself():
    env = image_env("envoy")
    assert dockerfile("USER", "envoy") == [["10001:10001"]]
    assert f"install -d -o 10001 -g 10001 {env['KEYWARD_DATA_DIR']}".split() in dockerfile("RUN", "envoy")
    assert {name for name, value in env.items() if "0.0.0.0" in value} == {"KEYWARD_ADMIN_ADDR", "KEYWARD_OPS_ADDR"}


def test_the_images_trial_passes_only_if_envoy_loads_the_module(host):
    programs = host.folder("bin")
    (programs / "keyward").symlink_to(KEYWARD)
    (programs / "envoy").symlink_to(ENVOY)
    env = image_env("envoy") | {"PATH": f"{programs}{os.pathsep}{CLEAN_ENV['PATH']}", "TMPDIR": host.dir}
    env["KEYWARD_DATA_DIR"] = host.folder("data")

    def trial(folder):
        run(
            "sh",
            "-c",
            " ".join(dockerfile("RUN", "envoy")[-1]),
            env=env | {"ENVOY_DYNAMIC_MODULES_SEARCH_PATH": folder},
        )

    trial(MODULE.parent)
    assert not list(host.folder("data").iterdir())
    with pytest.raises(AssertionError, match="keyward_envoy"):
        trial(programs)


@pytest.mark.skipif(platform.libc_ver() != ("glibc", "2.36"), reason="needs the glibc of the build stage")
@pytest.mark.parametrize("built", [Path(KEYWARD), MODULE], ids=["keyward", "module"])
def test_the_build_needs_no_newer_glibc_than_envoys_image_has(built):
    needed = re.findall(r"GLIBC_2\.(\d+)", run("readelf", "--version-info", built))
    assert max(map(int, needed)) <= 35


def test_the_pod_that_envoy_gateway_would_make_is_valid():
    pod = deployment()["patch"]["value"]["spec"]["template"]["spec"]
    [container] = pod["containers"]
    pod = pod | deployment()["pod"] | {"containers": [container | deployment()["container"]]}
    validate({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "envoy"}, "spec": pod})


def test_the_resources_name_one_gateway_and_its_proxies():
    policy, service, config = only("EnvoyExtensionPolicy"), only("Service"), only("ConfigMap")
    [target] = policy["spec"]["targetRefs"]
    assert target["kind"] == "Gateway"
    assert only("EnvoyProxy")["metadata"]["namespace"] == policy["metadata"]["namespace"]
    assert service["spec"]["selector"] == {
        "gateway.envoyproxy.io/owning-gateway-name": target["name"],
        "gateway.envoyproxy.io/owning-gateway-namespace": policy["metadata"]["namespace"],
    }
    assert config["metadata"]["namespace"] == service["metadata"]["namespace"]
    assert not RESERVED_PORTS & set(map(int, dockerfile("EXPOSE", "envoy")[0]))


def test_a_key_is_checked_limited_and_billed_with_no_access_log(gateway):
    assert gateway.get("/").json["code"] == "key_missing"
    key_id, key = gateway.admin.key(limits={"month": 2})
    replies = [gateway.get("/", key | {"x-keyward-workspace": "other"}) for _ in range(3)]
    assert [reply.status for reply in replies] == [200, 200, 429]
    seen = replies[0].json
    assert (seen["x-keyward-workspace"], seen["x-keyward-key-id"], "x-api-key" in seen) == ("acme", key_id, False)
    eventually("usage", lambda: gateway.admin.recorded(key_id) == 3)


def test_only_a_trusted_proxy_may_name_the_client(gateway):
    headers = gateway.admin.key(allowed_ips=["203.0.113.7"])[1] | {"x-forwarded-for": "203.0.113.7"}
    assert gateway.get("/", headers, source=TRUSTED_PROXY).status == 200
    assert gateway.get("/", headers, source="127.0.0.8").json["code"] == "ip_not_allowed"


def test_what_needs_the_shaping_filter_is_refused(gateway):
    assert gateway.get("/orders", gateway.redacting_key()).json["code"] == "shaping_not_wired"
    assert gateway.get("/v1/chat/completions", gateway.admin.key()[1], body={}).json["code"] == "metering_not_wired"


def with_proxy_protocol(config):
    config = yaml.safe_load(config)
    listener_filter = typed("proxy_protocol", "filters.listener.proxy_protocol.v3.ProxyProtocol")
    config["static_resources"]["listeners"][0]["listener_filters"] = [listener_filter]
    return yaml.safe_dump(config)


def test_the_proxy_protocol_names_the_client():
    with Plain() as host:
        key = host.deploy("module", with_proxy_protocol).admin.key(allowed_ips=["203.0.113.7"])[1]["x-api-key"]
        balancer = host.enter_context(socket.create_connection(("127.0.0.1", host.port("proxy", 8080)), timeout=10))
        balancer.sendall(b"PROXY TCP4 203.0.113.7 127.0.0.1 50000 80\r\n")
        balancer.sendall(f"GET /shop.Orders/Get HTTP/1.1\r\nhost: shop\r\nx-api-key: {key}\r\n\r\n".encode())
        assert balancer.recv(4096).split()[1] != b"403"


def test_a_proxy_whose_keyward_cannot_start_serves_nothing_and_fails_its_probe():
    with Gateway() as gateway:
        envoy_admin = gateway.port("proxy", 19000)
        gateway.start_proxy(SECRET | {"database-url": "no URL"}, lambda: call(envoy_admin, "/ready").status == 200)
        assert "database" in gateway.log("proxy").lower()
        with pytest.raises(ConnectionRefusedError):
            listens(gateway.port("proxy", 8080))
        with pytest.raises(ConnectionRefusedError):
            gateway.has_started()
