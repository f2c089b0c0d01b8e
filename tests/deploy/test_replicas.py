"""Keyward as Istio runs it: each replica behind a sidecar, which goes on answering when the replica is dead."""

import json
import re

import pytest

from local import call, eventually, listens
from mesh import HCM, Mesh, address, cluster, named, of_kind, typed

REQUESTS = 40


class Replicas(Mesh):
    """Each gRPC Service has two endpoints with a real Envoy for a sidecar. Behind the first, nothing listens."""

    def endpoints(self, service):
        if service["spec"]["ports"][0]["appProtocol"] != "grpc":
            return super().endpoints(service)
        replicas = self.port("dead", 9191), self.endpoint(service)
        return [self.port("sidecar", replica) for replica in replicas]

    def start_proxy(self, context):
        services = [named(of_kind(self.resources, "Service"), name) for name in ("keyward", "keyward-ratelimit")]
        replicas = [self.port("dead", 9191), *map(self.endpoint, services)]
        resources = {
            "listeners": [self.inbound_listener(replica) for replica in replicas],
            "clusters": [cluster(f"inbound|{replica}", [replica], "http2_protocol_options") for replica in replicas],
        }
        config = {"admin": {"address": address(self.port("sidecar", 15000))}, "static_resources": resources}
        (self.dir / "sidecar.json").write_text(json.dumps(config))
        self.start_envoy("sidecar", self.dir / "sidecar.json", lambda: listens(self.port("sidecar", replicas[-1])))
        super().start_proxy(context)

    def inbound_listener(self, replica):
        """Istio gives a gRPC port no inbound retries and no timeout."""
        route = {"match": {"prefix": "/"}, "route": {"cluster": f"inbound|{replica}", "timeout": "0s"}}
        manager = typed(
            HCM,
            "filters.network.http_connection_manager.v3.HttpConnectionManager",
            stat_prefix="inbound",
            route_config={"virtual_hosts": [{"name": "inbound", "domains": ["*"], "routes": [route]}]},
            http_filters=[typed("envoy.filters.http.router", "filters.http.router.v3.Router")],
        )
        return {"address": address(self.port("sidecar", replica)), "filter_chains": [{"filters": [manager]}]}

    def calls_to_the_dead(self):
        stats = call(self.port("sidecar", 15000), "/stats").text
        return int(re.search(rf"inbound\|{self.port('dead', 9191)}.upstream_cx_connect_fail: (\d+)", stats)[1])

    def metric(self, host, series):
        lines = call(self.port(host, 9192), "/metrics").text.splitlines()
        return sum(int(line.split()[-1]) for line in lines if line.startswith(f"keyward_{series}"))


@pytest.fixture(scope="module")
def replicas():
    with Replicas() as replicas:
        yield replicas.deploy("istio/overlay", "GATEWAY")


def test_a_dead_replica_fails_no_request_and_none_is_counted_twice(replicas):
    replicas.admin("/v1/plans/roomy", {}, "PUT")
    replicas.admin("/v1/workspaces/acme", {"plan": "roomy"}, "PATCH")
    key_id, key = replicas.admin.key(limits={"month": REQUESTS})

    replies = [replicas.get(path, key) for path in ["/", "/strict"] * (REQUESTS // 2)]

    assert [reply.status for reply in replies] == [200] * REQUESTS
    assert [int(reply.headers["x-ratelimit-remaining"]) for reply in replies] == list(reversed(range(REQUESTS)))
    assert replicas.calls_to_the_dead() > 1
    assert replicas.metric("keyward", "usage_expected_total") == REQUESTS
    eventually("the usage of every request", lambda: replicas.admin.recorded(key_id) == REQUESTS)


def test_a_quota_that_redis_may_have_counted_is_not_tried_again(replicas):
    _, key = replicas.admin.key(limits={"month": REQUESTS})
    replicas.stop("redis")
    assert replicas.get("/strict", key).status == 503
    assert replicas.metric("keyward-ratelimit", 'rate_limit_calls_total{code="unavailable"}') == 1
