"""The Helm chart, as rendered, and its default pod."""

import json
import re
import tomllib

import pytest

from chart import CHART, FILTERS, FLEET, GUARD, KUSTOMIZATIONS, SIDECAR, Single, pod_of, template
from local import ROOT, CommandFailed, eventually
from mesh import named, of_kind, parse, render

ISTIO_GATEWAY = KUSTOMIZATIONS["istio/base"]
# They tell releases and their pods apart, and join pods to the mesh. A kustomization has a namespace for both.
CHART_LABELS = re.compile(r"app.kubernetes.io/(instance|managed-by|part-of)|(sidecar\.)?istio.io/[a-z-]+")


def comparable(resources):
    def without_chart_labels(value):
        if isinstance(value, dict):
            kept = {key: without_chart_labels(item) for key, item in value.items() if not CHART_LABELS.fullmatch(key)}
            return {key: item for key, item in kept.items() if item != {}}
        return [without_chart_labels(item) for item in value] if isinstance(value, list) else value

    found = {}
    for resource in map(without_chart_labels, resources):
        metadata = resource["metadata"]
        metadata.pop("annotations", None)
        if resource["kind"] == "Deployment":
            resource["spec"]["strategy"].setdefault("type", "RollingUpdate")
        if resource["kind"] != "Namespace" and metadata.get("labels") != {"keyward-role": "workload"}:
            found[resource["kind"], metadata["name"]] = resource
    return found


@pytest.mark.parametrize("folder", KUSTOMIZATIONS)
def test_the_chart_and_the_kustomizations_are_in_step(folder):
    assert comparable(template(KUSTOMIZATIONS[folder] | FLEET | GUARD)) == comparable(render(folder))


def test_the_chart_has_the_version_of_keyward_and_of_the_tested_envoy():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    [chart], [values], [compose] = (
        parse(path.read_text()) for path in (CHART / "Chart.yaml", CHART / "values.yaml", ROOT / "docker-compose.yml")
    )
    assert chart["version"] == chart["appVersion"] == version
    assert values["envoy"]["image"] == compose["services"]["envoy"]["image"]


def test_the_default_is_one_replica_on_a_volume_and_renders_the_same_each_time():
    resources = template({})
    assert resources == template({})
    kinds = {"ConfigMap", "Deployment", "NetworkPolicy", "PersistentVolumeClaim", "Service", "ServiceAccount"}
    assert {resource["kind"] for resource in resources} == kinds
    [deployment], [claim] = of_kind(resources, "Deployment"), of_kind(resources, "PersistentVolumeClaim")
    assert (deployment["spec"]["replicas"], deployment["spec"]["strategy"]) == (1, {"type": "Recreate"})
    assert named(pod_of(resources)["volumes"], "data")["persistentVolumeClaim"] == {
        "claimName": claim["metadata"]["name"]
    }
    assert "secretKeyRef" not in str(resources)


def test_the_default_pod_keeps_its_token_keys_quotas_and_usage_when_it_is_replaced():
    with Single() as single:
        single.deploy()
        assert single.get("/").json["code"] == "key_missing"
        key_id, key = single.admin.key(limits={"month": 1})
        assert single.get("/", key).json["x-keyward-key-id"] == key_id
        eventually("usage", lambda: single.admin.recorded(key_id))

        assert single.stop("gateway") == 0
        single.start_keyward()

        assert single.admin.recorded(key_id) == 1
        eventually("the spent quota", lambda: single.get("/", key).status == 429)


@pytest.mark.parametrize("folder", ["istio/overlay", "gateway"])
def test_nothing_is_sent_to_keyward_without_the_guard(folder):
    guarded, unguarded = (comparable(template(KUSTOMIZATIONS[folder] | guard)) for guard in (GUARD, {}))
    wiring = {key for key, resource in comparable(render(folder)).items() if resource["metadata"].get("labels")}
    assert guarded.keys() - unguarded.keys() == wiring


def test_existing_secrets_and_an_existing_claim_are_used():
    def secrets(container):
        return {item["name"]: item["valueFrom"]["secretKeyRef"] for item in container["env"] if "valueFrom" in item}

    resources = template({"adminToken": {"secret": "1234", "key": "true"}, "volume": {"existingClaim": "restored"}})
    pod = pod_of(resources)
    assert secrets(pod["containers"][0]) == {"KEYWARD_ADMIN_TOKEN": {"name": "1234", "key": "true"}}
    assert named(pod["volumes"], "data")["persistentVolumeClaim"] == {"claimName": "restored"}
    assert not of_kind(resources, "PersistentVolumeClaim")

    gateway, _ = pod_of(template(FLEET | {"database": {"secret": "db-app", "key": "uri"}}))["containers"]
    assert secrets(gateway)["KEYWARD_DATABASE_URL"] == {"name": "db-app", "key": "uri"}


@pytest.mark.parametrize("fleet", [{}, FLEET], ids=["single", "fleet"])
def test_under_another_name_every_reference_finds_its_service_and_every_service_its_pods(fleet):
    values = KUSTOMIZATIONS["istio/overlay"] | GUARD | fleet | {"clusterDomain": "corp.example"}
    resources = template(values, "api", "platform")
    services = of_kind(resources, "Service")
    grpc_services = [service["metadata"]["name"] for service in services if service["spec"]["ports"][0]["port"] == 9191]
    hosts = set(re.findall(r"[\w.-]+\.svc\.[\w.]+", json.dumps(resources)))
    assert hosts == {f"{name}.platform.svc.corp.example" for name in grpc_services}

    pods = [deployment["spec"]["template"] for deployment in of_kind(resources, "Deployment")]
    for service in services:
        [pod] = [pod for pod in pods if service["spec"]["selector"].items() <= pod["metadata"]["labels"].items()]
        ports = [port for container in pod["spec"]["containers"] for port in container["ports"]]
        assert named(ports, service["spec"]["ports"][0]["targetPort"])

    protected = named(of_kind(resources, "AuthorizationPolicy"), "keyward-api-callers")["spec"]["selector"]
    assert protected["matchLabels"]["app.kubernetes.io/instance"] == "api"
    for pod in pods:
        assert protected["matchLabels"].items() <= pod["metadata"]["labels"].items()
        assert pod["metadata"]["labels"]["sidecar.istio.io/inject"] == "true"


def test_one_setting_moves_all_that_belongs_with_the_gateway():
    resources = template(
        {"proxy": {"kind": "istio-gateway", "namespace": "edge", "gateway": "public"}} | FILTERS | GUARD
    )
    assert "istio-system" not in str(resources)
    assert "cluster.local/ns/edge/sa/public-istio" in str(resources)
    for kind in ("AuthorizationPolicy", "Telemetry", "EnvoyFilter"):
        resource = named(of_kind(resources, kind), "keyward")
        assert (resource["metadata"]["namespace"], resource["spec"]["targetRefs"][0]["name"]) == ("edge", "public")


def test_the_gateways_own_policy_and_logs_are_kept():
    own = {"authorization": {"defaultAction": "Allow"}}
    [policy] = of_kind(
        template(KUSTOMIZATIONS["gateway"] | GUARD | {"envoyGateway": {"securityPolicy": own}}), "SecurityPolicy"
    )
    assert policy["spec"]["authorization"] == own["authorization"]
    assert "extAuth" in policy["spec"]

    [telemetry] = of_kind(template(ISTIO_GATEWAY | GUARD | {"istio": {"accessLogProviders": ["envoy"]}}), "Telemetry")
    assert telemetry["spec"]["accessLogging"] == [{"providers": [{"name": "keyward-usage"}, {"name": "envoy"}]}]


def test_a_plain_envoy_knows_each_replica_of_a_fleet():
    resources = template(FLEET | {"envoy": {"upstream": "orders:80"}})
    assert named(of_kind(resources, "Service"), "keyward-replicas")["spec"]["clusterIP"] == "None"
    [init] = pod_of(resources, "keyward-envoy")["initContainers"]
    assert "--grpc-addr=keyward-replicas.keyward.svc.cluster.local:9191" in init["args"]


def test_text_stays_text():
    text = '  auth: {mode: off}\r\n---\n# {{ fail "no" }} <no value> \\n $HOME\t"é🙂"  \nlimit: 010\n\n\n'
    labels = {"team": "123", "on": "true"}
    values = {"config": text, "podAnnotations": {"note": text}, "podLabels": labels, "nodeSelector": labels}
    resources = template(values | {"env": [{"name": "KEYWARD_LOG_FORMAT", "value": text}]})

    assert of_kind(resources, "ConfigMap")[0]["data"] == {"keyward.yaml": text}
    pod = of_kind(resources, "Deployment")[0]["spec"]["template"]
    assert pod["metadata"]["annotations"]["note"] == text
    assert pod["spec"]["containers"][0]["env"] == [{"name": "KEYWARD_LOG_FORMAT", "value": text}]
    assert pod["spec"]["nodeSelector"].items() == labels.items() <= pod["metadata"]["labels"].items()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"replicas": 2}, "Several replicas cannot share SQLite"),
        ({"redis": {"secret": "redis"}}, "redis.secret needs database.secret"),
        (FLEET | {"redis": {}}, "database.secret needs redis.secret"),
        (FLEET | {"adminToken": {}}, "database.secret needs adminToken.secret"),
        (FLEET | {"volume": {"existingClaim": "old"}}, "a fleet would not read it"),
        ({"env": [{"name": "KEYWARD_DATABASE_URL", "value": "x"}]}, "Set database.secret instead"),
        (KUSTOMIZATIONS["istio/examples/waypoint"] | FILTERS, "proxy.kind is istio-waypoint"),
        (ISTIO_GATEWAY | {"guard": {"enabled": True}}, "guard.enabled needs your routes"),
        (GUARD, "A plain Envoy is guarded by its own config"),
        (ISTIO_GATEWAY | {"envoy": {"upstream": "orders:80"}}, "an Envoy of the chart's own"),
        ({"envoyGateway": {"securityPolicy": {"extAuth": {"failOpen": True}}}}, "must not have extAuth"),
        ({"proxy": SIDECAR | {"labels": {}}}, "istio-sidecar needs the workload's"),
        ({"proxy": SIDECAR | {"gateway": "eg"}}, "proxy.gateway does not apply"),
        ({"proxy": {"kind": "istio-gateway", "gateway": "eg", "labels": {"a": "b"}}}, "proxy.labels does not apply"),
        ({"proxy": {"kind": "istio-waypoint"}}, "istio-waypoint needs the waypoint's proxy.namespace"),
        ({"image": {"repository": "keyward:1", "tag": "2"}}, "leave image.tag out"),
        ({"image": {"tag": "sha256:" + "a" * 64}}, "tag.*match"),
        (ISTIO_GATEWAY | {"podAnnotations": {"proxy.istio.io/config": "[1"}}, "must be a map in YAML or JSON"),
        (ISTIO_GATEWAY | {"podLabels": {"sidecar.istio.io/inject": "false"}}, "podLabels must not have sidecar"),
        ({"proxy": {"kind": "nginx"}}, "must be one of"),
        ({"guard": {"enable": True}}, "enable.* not allowed"),
        ({"config": {"routes": []}}, "config.*string"),
    ],
)
def test_wrong_values_are_refused_with_their_cause(values, message):
    with pytest.raises(CommandFailed, match=message):
        template(values)
