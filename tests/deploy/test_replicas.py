"""Keyward as Istio runs it: each replica behind a sidecar, which goes on answering when the replica is dead."""

import json
import re

import pytest

from local import call, eventually, listens
from mesh import HCM, Mesh, address, cluster, named, of_kind, typed

REQUESTS = 40
# One call finds a replica dead. On a slow machine it is let in again, and found dead again.
FEW = 3


class Replicas(Mesh):
    """Each gRPC Service has two endpoints with a real Envoy for a sidecar. Behind the first, nothing listens."""

    def endpoints(self, service):
        if service["spec"]["ports"][0]["appProtocol"] != "grpc":
            return super().endpoints(service)
        return [self.port("sidecar", replica) for replica in self.replicas(service["metadata"]["name"])]

    def replicas(self, name):
        return self.port(f"dead {name}", 9191), self.endpoint(named(of_kind(self.resources, "Service"), name))

    def start_proxy(self, context):
        services = "keyward", "keyward-ratelimit", "keyward-shaping"
        replicas = sorted({replica for name in services for replica in self.replicas(name)})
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

    def calls_to_the_dead(self, service):
        dead, _ = self.replicas(service)
        stats = call(self.port("sidecar", 15000), "/stats").text
        return int(re.search(rf"inbound\|{dead}.upstream_cx_connect_fail: (\d+)", stats)[1])


@pytest.fixture(scope="module")
def replicas():
    with Replicas() as replicas:
        replicas.deploy("istio/overlay", "GATEWAY")
        replicas.admin("/v1/plans/roomy", {}, "PUT")
        replicas.admin("/v1/workspaces/acme", {"plan": "roomy"}, "PATCH")
        yield replicas


def test_a_dead_replica_fails_no_request_and_none_is_counted_twice(replicas):
    key_id, key = replicas.admin.key(limits={"month": REQUESTS})

    replies = [replicas.get(path, key) for path in ["/", "/strict"] * (REQUESTS // 2)]

    assert [reply.status for reply in replies] == [200] * REQUESTS
    assert [int(reply.headers["x-ratelimit-remaining"]) for reply in replies] == list(reversed(range(REQUESTS)))
    assert 1 <= replicas.calls_to_the_dead("keyward") <= FEW
    assert replicas.calls_to_the_dead("keyward-ratelimit") >= 1
    assert replicas.metric("keyward", "usage_expected_total") == REQUESTS
    eventually("the usage of every request", lambda: replicas.admin.recorded(key_id) == REQUESTS)


def test_shaping_which_is_not_retried_leaves_a_dead_replica_out(replicas):
    key = replicas.redacting_key()
    statuses = [replicas.get("/orders", key).status for _ in range(REQUESTS)]
    assert 1 <= statuses.count(500) <= FEW
    assert set(statuses) == {200, 500}
