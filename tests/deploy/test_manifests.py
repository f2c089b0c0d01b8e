"""The kustomizations, as rendered."""

import copy
import importlib
import re
import shutil

import kubernetes_validate
import pydantic
import pytest
import yaml

from local import ROOT
from mesh import named, of_kind, patched, render

ISTIO = ["istio/base", "istio/overlay", "istio/examples/sidecar", "istio/examples/waypoint"]
# No package has their schemas.
ENVOY_GATEWAY_KINDS = {"SecurityPolicy", "EnvoyExtensionPolicy", "EnvoyProxy", "ReferenceGrant"}


def validate(resource):
    group, _, version = resource["apiVersion"].partition("/")
    if group.endswith(".istio.io"):
        models = importlib.import_module(f"cloudcoil.models.istio.{group.split('.')[0]}.{version}")
        getattr(models, resource["kind"]).model_validate(resource, extra="forbid")
    else:
        kubernetes_validate.validate(resource, "1.37", strict=True)


@pytest.mark.parametrize("folder", [*ISTIO, "gateway", "gateway-module"])
def test_every_resource_is_valid(folder):
    resources = [resource for resource in render(folder) if resource["kind"] not in ENVOY_GATEWAY_KINDS]
    assert of_kind(resources, "Service")
    for resource in resources:
        validate(resource)


@pytest.mark.parametrize(
    ("kind", "path"),
    [
        ("Deployment", ["template", "spec", "containers", 0]),
        ("AuthorizationPolicy", ["provider"]),
        ("Telemetry", ["accessLogging", 0]),
        ("EnvoyFilter", ["configPatches", 0, "match"]),
    ],
)
def test_a_misspelt_field_would_be_caught(kind, path):
    resource = copy.deepcopy(named(of_kind(render("istio/overlay"), kind), "keyward"))
    part = resource["spec"]
    for step in path:
        part = part[step]
    part["misspelt"] = True
    with pytest.raises((pydantic.ValidationError, kubernetes_validate.ValidationError), match="misspelt"):
        validate(resource)


@pytest.mark.parametrize("folder", ["istio/base", "istio/examples/waypoint"])
def test_the_base_needs_no_envoy_filter(folder):
    assert not of_kind(render(folder), "EnvoyFilter")


@pytest.mark.parametrize("folder", ISTIO)
def test_only_named_proxies_reach_the_grpc_ports(folder):
    policy = named(of_kind(render(folder), "AuthorizationPolicy"), "keyward-callers")
    assert (policy["metadata"]["namespace"], policy["spec"]["action"]) == ("keyward", "ALLOW")
    assert "selector" not in policy["spec"]
    [rule] = [rule for rule in policy["spec"]["rules"] if "9191" in rule["to"][0]["operation"]["ports"]]
    [principal] = rule["from"][0]["source"]["principals"]
    proxies = named(of_kind(render(folder), "AuthorizationPolicy"), "keyward")["metadata"]["namespace"]
    assert principal.startswith(f"cluster.local/ns/{proxies}/sa/")


@pytest.mark.parametrize("folder", ["istio/overlay", "istio/examples/sidecar"])
def test_the_policy_the_log_and_the_filters_select_the_same_proxies(folder):
    def target(kind, selector, labels):
        resource = named(of_kind(render(folder), kind), "keyward")
        return resource["metadata"]["namespace"], resource["spec"][selector][labels]

    assert (
        target("AuthorizationPolicy", "selector", "matchLabels")
        == target("Telemetry", "selector", "matchLabels")
        == target("EnvoyFilter", "workloadSelector", "labels")
    )


def with_settings(tmp_path, folder, settings_file, **settings):
    shutil.copytree(ROOT / "envoy", tmp_path / "envoy")
    path = tmp_path / "envoy" / settings_file
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | settings))
    return yaml.safe_dump_all(render(tmp_path / "envoy" / folder))


@pytest.mark.parametrize("folder", ["istio/base", "istio/overlay"])
def test_one_file_names_istios_proxies(tmp_path, folder):
    settings = {"namespace": "edge", "labels": {"istio": "public"}, "serviceAccount": "public"}
    expected = re.sub(r"(istio-)?ingressgateway(-service-account)?", "public", yaml.safe_dump_all(render(folder)))
    assert "namespace: istio-system" in expected
    moved = with_settings(tmp_path, folder, "istio/base/settings.yaml", **settings)
    assert moved == expected.replace("istio-system", "edge")


@pytest.mark.parametrize("folder", ["gateway", "gateway-module"])
def test_one_file_names_the_envoy_gateway(tmp_path, folder):
    expected = yaml.safe_dump_all(render(folder))
    for old, new in {"eg": "public", "default": "edge", "envoy-gateway-system": "proxies"}.items():
        assert f": {old}\n" in expected
        expected = expected.replace(f": {old}\n", f": {new}\n")
    settings = {"name": "public", "namespace": "edge", "podNamespace": "proxies"}
    moved = with_settings(tmp_path, folder, f"{folder}/settings.yaml", **settings)
    assert sorted(moved.split("---\n")) == sorted(expected.split("---\n"))


@pytest.mark.parametrize("folder", [*ISTIO, "gateway", "gateway-module"])
def test_no_placeholder_is_left(folder):
    assert not re.findall(r"'(?:NAME|LABEL)'|NAMESPACE|SERVICE_ACCOUNT", str(render(folder)))


def test_ingress_traffic_takes_the_waypoint_and_nothing_goes_around_it():
    resources = render("istio/examples/waypoint")
    policies, service = of_kind(resources, "AuthorizationPolicy"), named(of_kind(resources, "Service"), "orders")
    [waypoint] = named(policies, "keyward")["spec"]["targetRefs"]
    labels = service["metadata"]["labels"]
    assert (labels["istio.io/use-waypoint"], labels["istio.io/ingress-use-waypoint"]) == (waypoint["name"], "true")
    only_waypoint = named(policies, "orders-through-waypoint")["spec"]
    assert only_waypoint["selector"]["matchLabels"] == service["spec"]["selector"]
    assert only_waypoint["rules"] == [{"from": named(policies, "keyward-callers")["spec"]["rules"][0]["from"]}]


def test_every_deployment_has_a_disruption_budget():
    def selectors(kind):
        return [resource["spec"]["selector"] for resource in of_kind(render("istio/overlay"), kind)]

    assert selectors("Deployment") == selectors("PodDisruptionBudget")


def test_the_overlay_mirrors_the_plain_envoy_config():
    def portable(value):
        """Without what must differ: the names of clusters, and what the matchers read."""
        if isinstance(value, dict):
            return {key: portable(item) for key, item in value.items() if key not in ("envoy_grpc", "single_predicate")}
        return [portable(item) for item in value] if isinstance(value, list) else value

    [listener] = yaml.safe_load((ROOT / "envoy/envoy.yaml").read_text())["static_resources"]["listeners"]
    plain = portable(listener["filter_chains"][0]["filters"][0]["typed_config"])
    istio = portable(patched(render("istio/overlay"), "GATEWAY")["typed_config"])

    # Istio's Envoy cannot match on metadata, so there this filter is set up for every request.
    strict = named(plain["http_filters"], "keyward.quota_strict")
    [matcher] = strict["typed_config"]["xds_matcher"]["matcher_list"]["matchers"]
    strict["typed_config"] = matcher["on_match"]["action"]["typed_config"]["typed_config"]["typed_config"]

    def ours(manager):
        filters = manager["http_filters"]
        return (
            [item for item in filters if item["name"].startswith("keyward.") and item["name"] != "keyward.marks"],
            named(filters, "envoy.filters.http.ext_authz")["typed_config"]["grpc_service"],
            manager["local_reply_config"],
            manager["access_log"][0]["typed_config"]["additional_response_headers_to_log"],
            manager["access_log"][0]["typed_config"]["additional_response_trailers_to_log"],
        )

    assert ours(istio) == ours(plain)


@pytest.mark.parametrize("folder", ISTIO)
def test_nothing_flushes_open_requests_which_would_spoil_istios_metrics(folder):
    assert "access_log_options" not in str(render(folder))
    assert "flush" not in str(render(folder))


def test_the_overlay_does_not_match_on_metadata_which_istios_envoy_cannot():
    filters = str(of_kind(render("istio/overlay"), "EnvoyFilter"))
    assert "DynamicMetadataInput" not in filters
    assert "input_matchers.metadata" not in filters


def test_envoy_gateway_may_refer_to_keyward_and_fails_closed():
    resources = render("gateway")
    assert not [resource for resource in resources if "istio.io" in resource["apiVersion"]]
    [policy], [proxy], [grant] = (
        of_kind(resources, kind) for kind in ("SecurityPolicy", "EnvoyProxy", "ReferenceGrant")
    )
    auth = policy["spec"]["extAuth"]
    assert (auth["failOpen"], auth["statusOnError"]) == (False, 503)

    service = named(of_kind(resources, "Service"), "keyward")
    backend = service["metadata"] | {"port": service["spec"]["ports"][0]["port"]}
    sink = proxy["spec"]["telemetry"]["accessLog"]["settings"][0]["sinks"][0]["als"]
    assert auth["grpc"]["backendRefs"] == sink["backendRefs"] == [backend]
    assert grant["metadata"]["namespace"] == backend["namespace"]
    granted = [(source["kind"], source["namespace"]) for source in grant["spec"]["from"]]
    assert granted == [(user["kind"], user["metadata"]["namespace"]) for user in (policy, proxy)]


@pytest.mark.parametrize("folder", ["gateway", "gateway-module"])
def test_the_gateway_classs_own_envoy_proxy_is_merged(folder):
    [proxy] = of_kind(render(folder), "EnvoyProxy")
    assert proxy["spec"]["mergeType"] == "StrategicMerge"


def test_envoy_gateway_keeps_its_default_log():
    [proxy] = of_kind(render("gateway"), "EnvoyProxy")
    default = {"sinks": [{"type": "File", "file": {"path": "/dev/stdout"}}]}
    assert default in proxy["spec"]["telemetry"]["accessLog"]["settings"]


def test_envoy_gateway_takes_bursts_and_retries_as_the_plain_config_does():
    [policy] = of_kind(render("gateway"), "SecurityPolicy")
    settings = policy["spec"]["extAuth"]["grpc"]["backendSettings"]
    plain = yaml.safe_load((ROOT / "envoy/envoy.yaml").read_text())["static_resources"]

    assert [
        {
            "max_requests": settings["circuitBreaker"]["maxParallelRequests"],
            "max_pending_requests": settings["circuitBreaker"]["maxPendingRequests"],
            "max_retries": settings["circuitBreaker"]["maxParallelRetries"],
        }
    ] == named(plain["clusters"], "keyward")["circuit_breakers"]["thresholds"]

    filters = plain["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]["http_filters"]
    retries = named(filters, "envoy.filters.http.ext_authz")["typed_config"]["grpc_service"]["retry_policy"]
    assert ",".join(settings["retry"]["retryOn"]["triggers"]) == retries["retry_on"]
    assert settings["retry"]["perRetry"]["backOff"]["maxInterval"] == retries["retry_back_off"]["max_interval"]
