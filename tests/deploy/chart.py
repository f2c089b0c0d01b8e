"""Renders the Helm chart as a GitOps tool does, with no cluster, and runs its pods as local processes."""

import json
import os
from pathlib import Path

from local import KEYWARD, ROOT, Admin, image_env, listens, run
from mesh import NO_CLUSTER, Mesh, Upstream, named, of_kind, parse

CHART = ROOT / "envoy/helm"
FLEET = {"replicas": 2} | {name: {"secret": "keyward"} for name in ("adminToken", "database", "redis")}
CONFIG = {"config": (ROOT / "envoy/istio/base/keyward.yaml").read_text()}
GUARD = CONFIG | {"guard": {"enabled": True}}
UNGUARDED = CONFIG | {"guard": {"enabled": False}}
UNCHECKED_GUARD = CONFIG | {"guard": {"enabled": True, "checks": False}}
FILTERS = {"istio": {"filters": True}}
SIDECAR = {"kind": "istio-sidecar", "namespace": "shop", "labels": {"app": "orders"}, "serviceAccount": "orders"}
# The values that give each kustomization, with FLEET and GUARD.
KUSTOMIZATIONS = {
    "istio/base": {"proxy": {"kind": "istio-gateway"}},
    "istio/overlay": {"proxy": {"kind": "istio-gateway"}} | FILTERS,
    "istio/examples/sidecar": {"proxy": SIDECAR} | FILTERS,
    "istio/examples/waypoint": {"proxy": {"kind": "istio-waypoint", "namespace": "shop"}},
    "gateway": {"proxy": {"kind": "envoy-gateway"}},
}


def template(values, release="keyward", namespace="keyward"):
    command = ["helm", "template", release, CHART, "--namespace", namespace, "--values", "-"]
    return parse(run(*command, env=NO_CLUSTER, input=json.dumps(values, ensure_ascii=False)))


def pod_of(resources, name="keyward"):
    return named(of_kind(resources, "Deployment"), name)["spec"]["template"]["spec"]


class Single(Mesh):
    """The chart's default pod with no store beside it, and the chart's own Envoy."""

    def deploy(self):
        self.resources = template({"envoy": {"upstream": "upstream:3000"}})
        self.serve(Upstream, self.port("upstream", 3000))
        self.start_keyward()
        self.start_proxy()
        token = (self.folder("keyward.data") / "admin-token").read_text().strip()
        self.admin = Admin(self.endpoint(named(of_kind(self.resources, "Service"), "keyward-admin")), token)
        self.admin("/v1/workspaces", {"slug": "acme", "name": "Acme"})
        return self

    def start_keyward(self):
        pod = pod_of(self.resources)
        [container] = pod["containers"]
        self.start_container("keyward", pod, container)

    def start_proxy(self):
        pod = pod_of(self.resources, "keyward-envoy")
        [init], [envoy] = pod["initContainers"], pod["containers"]
        mounts = {mount["mountPath"]: self.folder(f"proxy.{mount['name']}") for mount in init["volumeMounts"]}

        def local(word):
            return self.localize(word.replace(".keyward.svc.cluster.local", ""), "proxy", mounts)

        env = image_env() | {"PATH": f"{Path(KEYWARD).parent}{os.pathsep}{os.environ['PATH']}"}
        # The kubelet runs it again when it has to make the pod's sandbox anew.
        for _ in range(2):
            run(*map(local, init["command"] + init["args"]), env=env)
        port = self.port("proxy", named(envoy["ports"], envoy["readinessProbe"]["tcpSocket"]["port"])["containerPort"])
        self.start_envoy("proxy", local(envoy["args"][1]), lambda: listens(port))
