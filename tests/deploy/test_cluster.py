"""The kustomizations and the Helm chart, applied to a real API server."""

import json
import re
import textwrap
from contextlib import nullcontext

import pytest

from chart import CONFIG, FILTERS, FLEET, GUARD, KUSTOMIZATIONS, SIDECAR, UNCHECKED_GUARD, UNGUARDED, pod_of
from cluster import Cluster, resource
from local import ROOT, CommandFailed
from mesh import parse, render

GATEWAY_API = "gateway.networking.k8s.io"


def gateway(name, namespace, labels=None):
    spec = {"gatewayClassName": "any", "listeners": [{"name": "http", "port": 80, "protocol": "HTTP"}]}
    return resource(f"{GATEWAY_API}/v1", "Gateway", name, namespace, labels, spec=spec)


def proxy_pod(namespace, account, labels):
    spec = {"serviceAccountName": account, "containers": [{"name": "proxy", "image": "proxy"}]}
    return resource("v1", "ServiceAccount", account, namespace), resource(
        "v1", "Pod", account, namespace, labels, spec=spec
    )


def envoy_gateway(name, namespace, labels=None):
    owner = "gateway.envoyproxy.io/owning-gateway"
    pod_labels = {f"{owner}-name": name, f"{owner}-namespace": namespace}
    return gateway(name, namespace, labels), *proxy_pod("envoy-gateway-system", name, pod_labels)


def assert_every_process_is_scraped(cluster, name, namespace):
    pod = cluster.get("deployment", name, namespace)["spec"]["template"]
    admin = cluster.get("service", f"{name}-admin", namespace)
    assert admin["spec"]["selector"].items() <= pod["metadata"]["labels"].items()
    annotations = [item["metadata"]["annotations"] for item in (pod, admin)]
    scraped = [item["prometheus.io/port"] for item in annotations if item.get("prometheus.io/scrape") == "true"]
    assert scraped == re.findall(r"--ops-addr=[\d.]+:(\d+)", str(pod["spec"]["containers"]))
    if "proxy.istio.io/config" in annotations[0]:
        assert annotations[0]["traffic.sidecar.istio.io/excludeInboundPorts"].split(",") == scraped[1:]


@pytest.fixture(scope="module")
def cluster():
    """It has the proxies that the examples name."""
    with Cluster() as cluster:
        cluster.deploy().apply(
            *(resource("v1", "Namespace", name) for name in ("istio-system", "shop", "envoy-gateway-system")),
            *proxy_pod("istio-system", "istio-ingressgateway-service-account", {"istio": "ingressgateway"}),
            *proxy_pod("shop", "orders", {"app": "orders", "version": "2"}),
            resource("v1", "ServiceAccount", "waypoint", "shop"),
            gateway("waypoint", "shop"),
            *proxy_pod("shop", "public-istio", {f"{GATEWAY_API}/gateway-name": "public", "tier": "edge"}),
            gateway("public", "shop"),
            *envoy_gateway("eg", "default"),
            *envoy_gateway("busy", "shop", {"tier": "edge"}),
        )
        yield cluster


def remove_policies(cluster):
    """One test's guard would clash with the next one's."""
    cluster.kubectl("delete", "authorizationpolicies,securitypolicies", "--all", "--all-namespaces", "--wait=false")


@pytest.mark.parametrize("folder", [*KUSTOMIZATIONS, "gateway-module"])
def test_a_kustomization_applies_in_two_steps(cluster, folder):
    def apply(*flags):
        command = ["apply", "--kustomize", ROOT / "envoy" / folder, "--validate=strict", "--warnings-as-errors"]
        return cluster.kubectl(*command, "--output=name", *flags).split()

    first, everything = apply("--selector=!keyward-role"), apply()
    assert len(everything) == len(render(folder))
    guards = r"(authorizationpolicy|securitypolicy|envoyextensionpolicy)\..*/keyward"
    assert [name for name in everything if re.fullmatch(guards, name) and name not in first]
    if folder == "gateway-module":
        annotations = cluster.get("service", "keyward-admin", "envoy-gateway-system")["metadata"]["annotations"]
        assert (annotations["prometheus.io/scrape"], annotations["prometheus.io/port"]) == ("true", "9192")
    else:
        assert_every_process_is_scraped(cluster, "keyward", "keyward")


def test_the_api_server_would_refuse_a_misspelt_field(cluster):
    with pytest.raises(CommandFailed, match="misspelt"):
        cluster.install("bad", "bad", {"affinity": {"misspelt": {}}})


@pytest.mark.parametrize("folder", KUSTOMIZATIONS)
def test_the_chart_installs_in_two_steps_and_uninstalls(cluster, folder):
    release = folder.replace("/", "-")
    name, values = f"keyward-{release}", KUSTOMIZATIONS[folder] | FLEET
    namespace = values["proxy"].get("namespace", "default" if folder == "gateway" else "istio-system")

    def is_guarded():
        policies = cluster.names("authorizationpolicies,securitypolicies", namespace)
        return any(policy.endswith(f"/{name}") for policy in policies)

    remove_policies(cluster)
    assert "NOTHING IS GUARDED YET" in cluster.install(release, "platform", values)
    assert not is_guarded()

    cluster.mark_ready(name, "platform")
    assert "NOTHING IS GUARDED YET" not in cluster.install(release, "platform", values | GUARD)
    assert is_guarded()
    assert_every_process_is_scraped(cluster, name, "platform")

    cluster.uninstall(release, "platform")
    assert not is_guarded()


def test_the_data_outlives_upgrades_and_the_release(cluster):
    def claim():
        return cluster.kubectl("get", "pvc", "keyward", "--namespace=single", "--output=jsonpath={.metadata.uid}")

    def pod():
        return pod_of(parse(cluster.kubectl("get", "deployment", "keyward", "--namespace=single", "--output=yaml")))

    assert "keyward doctor" in cluster.install("keyward", "single", {})
    first_claim, first_pod = claim(), pod()

    cluster.install("keyward", "single", {"config": "routes: []", "envoy": {"upstream": "orders:80"}})
    assert (claim(), pod()) == (first_claim, first_pod)

    with pytest.raises(CommandFailed, match="The keys are in the volume claim keyward, .* in PostgreSQL"):
        cluster.install("keyward", "single", FLEET | CONFIG | {"guard": {"checks": False}})

    assert "[PersistentVolumeClaim] keyward" in cluster.uninstall("keyward", "single")
    assert not cluster.names("deployments,services,configmaps", "single")
    cluster.install("keyward", "single", {})
    assert claim() == first_claim

    cluster.install("keyward", "single", FLEET | {"dataMovedTo": "postgresql"})
    assert claim() == first_claim
    with pytest.raises(CommandFailed, match="The keys are in PostgreSQL, .* set dataMovedTo=keyward"):
        cluster.install("keyward", "single", {"dataMovedTo": "postgresql"})


def test_any_release_name_and_namespace_will_do(cluster):
    values = KUSTOMIZATIONS["istio/overlay"] | UNCHECKED_GUARD
    for release in ("1.0", "a" * 52 + "1", "a" * 52 + "2"):
        cluster.install(release, "2027", values)
    assert len(cluster.names("deployments", "2027")) == 3


def test_the_notes_give_istio_the_providers_that_the_resources_name(cluster):
    notes = cluster.install("api", "notes", KUSTOMIZATIONS["istio/base"] | UNCHECKED_GUARD)
    [printed] = parse(textwrap.dedent(re.search(r"  meshConfig:\n(    .*\n)+", notes)[0]))
    shipped = (ROOT / "envoy/istio/mesh-config.yaml").read_text()
    renamed = shipped.replace("name: keyward", "name: keyward-api-notes").replace(
        "keyward.keyward", "keyward-api.notes"
    )
    assert [printed] == parse(renamed)

    wiring = cluster.kubectl("get", "authorizationpolicy,telemetry", "keyward-api", "-n", "istio-system", "-o", "json")
    policy, telemetry = (item["spec"] for item in json.loads(wiring)["items"])
    used = [policy["provider"], *telemetry["accessLogging"][0]["providers"]]
    assert used == [{"name": provider["name"]} for provider in printed["meshConfig"]["extensionProviders"]]


def test_a_guard_that_would_miss_its_proxies_or_be_lost_is_refused(cluster):
    def install(values, **proxy):
        return cluster.install("checked", "checked", {"proxy": {"kind": "istio-gateway"} | proxy} | values)

    remove_policies(cluster)
    with pytest.raises(CommandFailed, match="Keyward is not ready"):
        install(GUARD)
    install({})
    with pytest.raises(CommandFailed, match="Keyward is not ready"):
        install(GUARD)
    cluster.mark_ready("keyward-checked", "checked")
    for proxy, message in [
        ({"namespace": "shop"}, "no service account istio-ingressgateway-service-account in the namespace shop"),
        ({"labels": {"istio": "ingress"}}, "No pod in the namespace istio-system has the labels"),
        ({"gateway": "public"}, "no Gateway public in the namespace istio-system"),
    ]:
        with pytest.raises(CommandFailed, match=message):
            install(GUARD, **proxy)

    install(GUARD | FILTERS)
    with pytest.raises(CommandFailed, match="would let every request in"):
        install({})
    assert "NOTHING IS GUARDED YET" in install(UNGUARDED)


@pytest.mark.parametrize("values", [{}, KUSTOMIZATIONS["istio/base"] | UNCHECKED_GUARD], ids=["plain", "guarded"])
def test_an_upgrade_that_forgets_the_routes_is_refused(cluster, values):
    release, routes = f"routes-{len(values)}", "routes: [{path: /orders}]"
    cluster.install(release, "routes", values | {"config": routes})
    with pytest.raises(CommandFailed, match="--set-file config=keyward.yaml"):
        cluster.install(release, "routes", {name: value for name, value in values.items() if name != "config"})
    assert cluster.get("configmap", f"keyward-{release}", "routes")["data"] == {"keyward.yaml": routes}


def test_a_forgotten_guard_is_refused_without_the_checks_too(cluster):
    values = KUSTOMIZATIONS["istio/base"] | CONFIG
    cluster.install("forgot", "forgot", values | UNCHECKED_GUARD)
    with pytest.raises(CommandFailed, match="would let every request in"):
        cluster.install("forgot", "forgot", values | {"guard": {"checks": False}})


def test_the_notes_warn_that_a_rollback_can_remove_the_guard(cluster):
    values, policy = KUSTOMIZATIONS["istio/base"], "authorizationpolicy.security.istio.io/keyward-back"
    cluster.install("back", "back", values)
    assert "`helm rollback` to a revision without" in cluster.install("back", "back", values | UNCHECKED_GUARD)
    assert policy in cluster.names("authorizationpolicies", "istio-system")
    cluster.client("helm", "rollback", "back", "1", "--namespace=back")
    assert policy not in cluster.names("authorizationpolicies", "istio-system")


def test_the_gateways_own_rules_stay_until_they_are_removed_on_purpose(cluster):
    rules = {"authorization": {"defaultAction": "Deny"}}
    values = {"proxy": {"kind": "envoy-gateway", "namespace": "rules"}}
    own = values | {"envoyGateway": {"securityPolicy": rules}}
    cluster.install("keyward", "rules", own | UNCHECKED_GUARD)

    cluster.install("keyward", "rules", own | UNGUARDED)
    target = {"group": GATEWAY_API, "kind": "Gateway", "name": "eg"}
    assert cluster.get("securitypolicy", "keyward", "rules")["spec"] == rules | {"targetRefs": [target]}

    with pytest.raises(CommandFailed, match="would drop your rules"):
        cluster.install("keyward", "rules", values | UNGUARDED)
    cluster.install("keyward", "rules", values | UNGUARDED | {"envoyGateway": {"securityPolicy": {}}})
    assert not cluster.names("securitypolicies", "rules")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32", "latin-1"])
def test_a_config_that_helm_would_corrupt_is_refused(cluster, tmp_path, encoding):
    (tmp_path / "keyward.yaml").write_text("routes: [{path: /café}]\n", encoding)
    with pytest.raises(CommandFailed, match="config is not in UTF-8"):
        cluster.install("keyward", "encoded", {}, f"--set-file=config={tmp_path}/keyward.yaml")


def test_a_config_with_a_byte_order_mark_arrives_whole(cluster, tmp_path):
    text = "\ufeffroutes: [{path: /café}]\r\n"
    (tmp_path / "keyward.yaml").write_bytes(text.encode())
    cluster.install("keyward", "marked", {}, f"--set-file=config={tmp_path}/keyward.yaml")
    assert cluster.get("configmap", "keyward", "marked")["data"] == {"keyward.yaml": text}


def ref(kind, name, **fields):
    return {"group": GATEWAY_API, "kind": kind, "name": name, **fields}


def security_policy(namespace="shop", **spec):
    return resource("gateway.envoyproxy.io/v1alpha1", "SecurityPolicy", "own", namespace, spec=spec)


def selecting(namespace="shop", **selector):
    return security_policy(namespace, targetSelectors=[{"kind": "Gateway"} | selector])


def tier(operator, *values):
    return selecting(matchExpressions=[{"key": "tier", "operator": operator, "values": values}])


def custom_policy(namespace, provider="oauth", **spec):
    spec |= {"action": "CUSTOM", "provider": {"name": provider}}
    return resource("security.istio.io/v1", "AuthorizationPolicy", "own", namespace, spec=spec)


def service(namespace, labels):
    return resource("v1", "Service", "cart", namespace, labels, spec={"ports": [{"port": 80}]})


@pytest.fixture(scope="module")
def try_guard(cluster):
    """Asks a ready release to turn its guard on, and changes nothing."""
    remove_policies(cluster)
    cluster.install("trial", "trial", {})
    cluster.mark_ready("keyward-trial", "trial")
    return lambda proxy: cluster.install("trial", "trial", GUARD | {"proxy": proxy}, "--dry-run=server")


BUSY = {"kind": "envoy-gateway", "namespace": "shop", "gateway": "busy"}
PUBLIC = {"kind": "istio-gateway", "namespace": "shop", "gateway": "public"}
WAYPOINT = {"kind": "istio-waypoint", "namespace": "shop"}
SECOND = "already has the SecurityPolicy own"
GRANT = resource(
    f"{GATEWAY_API}/v1beta1",
    "ReferenceGrant",
    "policies",
    "shop",
    spec={
        "from": [{"group": "gateway.envoyproxy.io", "kind": "SecurityPolicy", "namespace": "default"}],
        "to": [{"group": GATEWAY_API, "kind": "Gateway"}],
    },
)


def from_namespace(name):
    return {"from": "Selector", "selector": {"matchLabels": {"kubernetes.io/metadata.name": name}}}


@pytest.mark.parametrize(
    ("resources", "refusal"),
    [
        ([security_policy(targetRefs=[ref("Gateway", "busy")])], SECOND),
        ([security_policy(targetRef=ref("Gateway", "busy"))], SECOND),
        ([security_policy(targetRefs=[ref("Gateway", "other"), ref("HTTPRoute", "busy")])], None),
        ([security_policy("default", targetRefs=[ref("Gateway", "busy")])], None),
        ([security_policy(targetRef=ref("Gateway", "busy", sectionName="http"))], "on the listener http"),
        ([security_policy(targetRef=ref("Gateway", "busy", sectionName="http"), extAuth={"failOpen": False})], None),
        ([selecting()], SECOND),
        ([selecting(kind="HTTPRoute")], None),
        ([selecting(matchLabels={"tier": "edge"})], SECOND),
        ([selecting(matchLabels={"tier": "edge", "team": ""})], None),
        ([tier("In", "edge", "inner")], SECOND),
        ([tier("NotIn", "edge")], None),
        ([tier("Exists")], SECOND),
        ([tier("DoesNotExist")], None),
        ([selecting("default"), GRANT], None),
        ([selecting("default", namespaces={"from": "All"})], None),
        ([selecting("default", namespaces={"from": "All"}), GRANT], SECOND),
        ([selecting("default", namespaces=from_namespace("shop")), GRANT], SECOND),
        ([selecting(namespaces=from_namespace("default"))], None),
    ],
)
def test_a_second_security_policy_is_refused_however_it_finds_the_gateway(cluster, try_guard, resources, refusal):
    with cluster.having(*resources), pytest.raises(CommandFailed, match=refusal) if refusal else nullcontext():
        try_guard(BUSY)


USES_WAYPOINT = {"istio.io/use-waypoint": "waypoint"}
ON_CART = {"targetRefs": [{"kind": "Service", "name": "cart"}]}


@pytest.mark.parametrize(
    ("proxy", "resources", "is_refused"),
    [
        (SIDECAR, [custom_policy("shop")], True),
        (SIDECAR, [custom_policy("shop", "keyward-trial-trial")], False),
        (SIDECAR, [custom_policy("istio-system")], True),
        (SIDECAR, [custom_policy("default")], False),
        (SIDECAR, [custom_policy("shop", selector={"matchLabels": {"version": "2"}})], True),
        (SIDECAR, [custom_policy("shop", selector={"matchLabels": {"app": "cart"}})], False),
        (SIDECAR, [custom_policy("shop", targetRefs=[ref("Gateway", "public")])], False),
        (PUBLIC, [custom_policy("shop", targetRef=ref("Gateway", "public"))], True),
        (PUBLIC, [custom_policy("shop", selector={"matchLabels": {"tier": "edge"}})], True),
        (WAYPOINT, [custom_policy("shop")], False),
        (WAYPOINT, [custom_policy("shop", targetRefs=[ref("Gateway", "waypoint")])], True),
        (WAYPOINT, [custom_policy("istio-system", targetRefs=[ref("GatewayClass", "istio-waypoint")])], True),
        (WAYPOINT, [custom_policy("shop", **ON_CART), service("shop", USES_WAYPOINT)], True),
        (WAYPOINT, [custom_policy("shop", **ON_CART), service("shop", {})], False),
        (WAYPOINT, [custom_policy("default", **ON_CART), service("default", USES_WAYPOINT)], False),
        (
            WAYPOINT,
            [
                custom_policy("default", targetRefs=[{"kind": "ServiceEntry", "name": "cart"}]),
                resource(
                    "networking.istio.io/v1",
                    "ServiceEntry",
                    "cart",
                    "default",
                    USES_WAYPOINT | {"istio.io/use-waypoint-namespace": "shop"},
                ),
            ],
            True,
        ),
    ],
)
def test_a_second_custom_provider_on_the_same_proxies_is_refused(cluster, try_guard, proxy, resources, is_refused):
    refused = pytest.raises(CommandFailed, match="the provider oauth, and with a second Istio denies every request")
    with cluster.having(*resources), refused if is_refused else nullcontext():
        try_guard(proxy)


def test_the_install_steps_list_the_custom_policies(cluster):
    [query] = re.findall(r"'(.*CUSTOM.*)'", (ROOT / "docs/istio.md").read_text())
    allow = resource("security.istio.io/v1", "AuthorizationPolicy", "allow", "shop", spec={"rules": [{}]})
    remove_policies(cluster)
    cluster.apply(custom_policy("shop"), allow)
    assert cluster.kubectl("get", "authorizationpolicy", "-A", f"--output=jsonpath={query}") == "shop/own oauth\n"


def test_istios_proxies_are_checked_whenever_the_target_changes(cluster):
    def install(values=GUARD, **proxy):
        cluster.install("moved", "moved", values | {"proxy": {"kind": "istio-gateway"} | proxy})

    remove_policies(cluster)
    install(UNCHECKED_GUARD, labels={"scaled": "to-zero"})
    install(labels={"scaled": "to-zero"})
    with pytest.raises(CommandFailed, match="No pod in the namespace istio-system has the labels"):
        install(labels={"istio": "typo"})
    install()
    with cluster.having(custom_policy("shop")), pytest.raises(CommandFailed, match="the provider oauth"):
        install(**SIDECAR)
    install(GUARD | {"istio": {"provider": "renamed"}})


@pytest.mark.parametrize("guard", [GUARD, UNGUARDED], ids=["guard", "rules"])
def test_an_envoy_gateway_is_checked_whenever_the_target_changes(cluster, request, guard):
    release = f"moved-{request.node.callspec.id}"

    def install(values, **proxy):
        own = {"envoyGateway": {"securityPolicy": {"authorization": {"defaultAction": "Deny"}}}}
        cluster.install(release, "moved", values | own | {"proxy": {"kind": "envoy-gateway"} | proxy})

    remove_policies(cluster)
    install(UNGUARDED)
    cluster.mark_ready(f"keyward-{release}", "moved")
    install(guard)
    with pytest.raises(CommandFailed, match="no Gateway eg2"):
        install(guard, gateway="eg2")
    with pytest.raises(CommandFailed, match="no proxy could reach Keyward"):
        install(guard, labels={"app": "typo"})
    with cluster.having(selecting()), pytest.raises(CommandFailed, match=SECOND):
        install(guard, **BUSY)
    install(guard, **BUSY)


DIGEST = "@sha256:" + "a" * 64


@pytest.mark.parametrize(
    ("image", "expected"),
    [
        ({"repository": "registry:5000/keyward", "tag": "2"}, "registry:5000/keyward:2"),
        ({"repository": "registry:5000/keyward:2"}, "registry:5000/keyward:2"),
        ({"repository": f"keyward{DIGEST}"}, f"keyward{DIGEST}"),
        ({"tag": f"2{DIGEST}"}, f"keyward:2{DIGEST}"),
    ],
)
def test_an_image_is_named_by_its_tag_or_its_digest(cluster, image, expected):
    cluster.install("keyward", "image", {"image": image})
    [container] = pod_of([cluster.get("deployment", "keyward", "image")])["containers"]
    assert container["image"] == expected


@pytest.mark.parametrize(
    ("own", "changes"),
    [
        ("concurrency: 2\n", {"concurrency": 2}),
        ('{"holdApplicationUntilProxyStarts": false}', {"holdApplicationUntilProxyStarts": False}),
    ],
)
def test_the_sidecars_own_settings_join_the_charts(cluster, own, changes):
    cluster.install("keyward", "sidecar", {"proxy": SIDECAR, "podAnnotations": {"proxy.istio.io/config": own}})
    annotations = cluster.get("deployment", "keyward", "sidecar")["spec"]["template"]["metadata"]["annotations"]
    lifetime = {"holdApplicationUntilProxyStarts": True, "terminationDrainDuration": "26s"}
    assert json.loads(annotations["proxy.istio.io/config"]) == lifetime | changes
