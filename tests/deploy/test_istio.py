"""Traffic through a real Envoy in Istio's shape, to the rendered pods."""

import json
import time

import pytest

from caller import Caller
from local import KEYWARD, call, eventually, run
from mesh import TRUSTED_PROXY, Mesh


def through(*proxies):
    return pytest.mark.parametrize("mesh", proxies, indirect=True)


everywhere = through("base", "gateway", "sidecar")
with_the_overlay = through("gateway", "sidecar")
SLOT_LEASE_SECONDS = 25


@pytest.fixture(scope="module", autouse=True)
def long_stream(meshes):
    """Opened before the first test, so that the last one has little left to wait for."""
    caller = Caller(meshes("gateway"), limits={"concurrent": 1})
    stream = caller.channel.unary_stream("/shop.Orders/Stall")(b"", metadata=[("x-api-key", caller.key)])
    stream.initial_metadata()
    return caller, stream, time.monotonic()


@everywhere
def test_the_upstream_gets_the_identity_and_not_the_key(mesh):
    key_id, key = mesh.admin.key()
    seen = mesh.get("/", key | {"x-keyward-workspace": "other"}).json
    assert (seen["x-keyward-workspace"], seen["x-keyward-key-id"]) == ("acme", key_id)
    assert "x-api-key" not in seen


@everywhere
def test_no_key_and_a_revoked_key_are_refused(mesh):
    reply = mesh.get("/")
    assert (reply.status, reply.json["code"]) == (401, "key_missing")
    key_id, key = mesh.admin.key()
    assert mesh.get("/", key).status == 200
    mesh.admin(f"/v1/workspaces/acme/keys/{key_id}/revoke", {})
    reply = mesh.get("/", key)
    assert (reply.status, reply.json["code"]) == (401, "key_revoked")


@everywhere
def test_a_public_route_loses_a_claimed_identity_and_keeps_the_upstreams_headers(mesh):
    reply = mesh.get("/open", {"x-keyward-workspace": "other"})
    assert reply.status == 200
    assert "x-keyward-workspace" not in reply.json
    assert reply.headers.get_all("x-ratelimit-limit") == ["777"]


@everywhere
def test_keyward_answers_preflights(mesh):
    headers = {"origin": "https://app.example.com", "access-control-request-method": "GET"}
    reply = mesh.get("/", headers, method="OPTIONS")
    assert (reply.status, reply.headers["access-control-allow-origin"]) == (204, "https://app.example.com")


@everywhere
@pytest.mark.parametrize("path", ["/", "/strict"])
def test_a_quota_is_counted_once_and_runs_out(mesh, path):
    _, key = mesh.admin.key(limits={"month": 2})
    replies = [mesh.get(path, key) for _ in range(3)]
    assert [reply.status for reply in replies] == [200, 200, 429]
    assert [reply.headers.get_all("x-ratelimit-limit") for reply in replies] == [["2"]] * 3
    assert replies[2].json["code"] == "rate_limited"


@with_the_overlay
def test_a_slot_is_free_for_the_next_request(mesh):
    _, key = mesh.admin.key(limits={"concurrent": 1})
    # The usage log alone would take a second for each.
    statuses = [mesh.get("/", key).status for _ in range(20)]
    assert statuses.count(200) > 10


@everywhere
def test_usage_is_recorded(mesh):
    key_id, key = mesh.admin.key()
    assert mesh.get("/", key).status == 200
    assert eventually("usage", lambda: mesh.admin.recorded(key_id)) == 1


@everywhere
def test_only_a_trusted_proxy_can_name_the_client(mesh):
    _, key = mesh.admin.key(allowed_ips=["203.0.113.7", "127.0.0.5"])
    forwarded = key | {"x-forwarded-for": "203.0.113.7"}
    assert mesh.get("/", key, source="127.0.0.5").status == 200
    assert mesh.get("/", forwarded, source=TRUSTED_PROXY).status == 200
    for reply in (
        mesh.get("/", forwarded | {"x-envoy-external-address": "203.0.113.7"}, source="127.0.0.6"),
        mesh.get("/", key | {"x-forwarded-for": "203.0.113.7, 198.51.100.1"}, source=TRUSTED_PROXY),
    ):
        assert (reply.status, reply.json["code"]) == (403, "ip_not_allowed")


@with_the_overlay
def test_a_profile_shapes_its_keys_responses_alone(mesh):
    key = mesh.redacting_key()
    assert mesh.get("/orders", key).json == {"id": 1}
    reply = mesh.get("/broken", key)
    assert (reply.status, reply.json["code"]) == (502, "unshapeable_response")
    assert mesh.get("/orders", mesh.admin.key()[1]).json == {"id": 1, "email": "ana@example.com"}


@through("base")
def test_the_base_refuses_what_it_cannot_shape(mesh):
    reply = mesh.get("/orders", mesh.redacting_key())
    assert (reply.status, reply.json["code"]) == (503, "shaping_not_wired")


@through("gateway")
def test_the_last_install_step_passes(mesh):
    env = {"KEYWARD_URL": f"http://127.0.0.1:{mesh.admin.port}", "KEYWARD_ADMIN_TOKEN": mesh.admin.token}
    report = run(KEYWARD, "doctor", f"http://127.0.0.1:{mesh.port('proxy', 8080)}/orders", "--json", env=env)
    assert {check["outcome"] for check in json.loads(report)["checks"]} == {"passed"}, report


def test_outages_of_redis_the_companion_and_then_the_gateway():
    with Mesh() as mesh:
        mesh.deploy("istio/overlay", "GATEWAY")
        _, key = mesh.admin.key()

        # Redis may have counted a call that it did not answer, so Envoy must not repeat this one.
        mesh.stop("redis")
        assert mesh.get("/strict", key).status == 503
        assert mesh.metric("keyward-ratelimit", 'rate_limit_calls_total{code="unavailable"}') == 1

        assert mesh.stop("ratelimit") == 0
        assert mesh.get("/", key).status == 200
        reply = mesh.get("/strict", key)
        assert (reply.status, reply.json["code"]) == (503, "unavailable")

        assert mesh.stop("gateway") == 0
        reply = mesh.get("/", key)
        assert (reply.status, reply.json["code"]) == (503, "unavailable")
        assert call(mesh.admin.port, "/v1/workspaces").status == 401


def test_a_stream_keeps_its_slot_past_the_lease_and_is_reported_at_its_end(long_stream):
    caller, stream, opened_at = long_stream
    time.sleep(max(0, opened_at + SLOT_LEASE_SECONDS + 1 - time.monotonic()))
    assert caller.failure("Get").details().startswith("rate_limited")
    assert caller.statuses(1) == {"429": 1}

    stream.cancel()
    assert caller.statuses(2) == {"429": 1, "499": 1}
    assert caller.call("Get")
