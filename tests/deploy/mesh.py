"""Stands in for Kubernetes and istiod: runs the rendered pods, and builds the Envoy config that Istio would."""

import copy
import json
import os
from functools import cache

import yaml

import provider
import shop
from local import ADMIN_TOKEN, KEYWARD, ROOT, Admin, Host, call, eventually, image_env, listens, run

HCM = "envoy.filters.network.http_connection_manager"
SECRET = {
    "database-url": "postgres://keyward:secret@postgres:5432/keyward",
    "redis-url": "redis://redis:6379",
    "admin-token": ADMIN_TOKEN,
}
NO_CLUSTER = {"KUBECONFIG": os.devnull}
TRUSTED_PROXY = "127.0.0.7"
PROFILES = {"historical": {"types": ["order"], "redactable_fields": ["email"]}}
ROUTES = [
    {"path": "/open", "access": "public"},
    {"path": "/strict", "on_quota_error": "closed"},
    {"path": "/orders", "data_type": "order"},
    {"path": "/broken", "data_type": "order"},
]


def parse(manifests):
    return [resource for resource in yaml.load_all(manifests, yaml.CSafeLoader) if resource]


@cache
def render(folder):
    return parse(run("kubectl", "kustomize", ROOT / "envoy" / folder, env=NO_CLUSTER))


def of_kind(resources, kind):
    return [resource for resource in resources if resource["kind"] == kind]


def named(items, name):
    [item] = [item for item in items if item.get("metadata", item)["name"] == name]
    return item


def typed(name, message, **fields):
    return {"name": name, "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.{message}", **fields}}


def merge(target, patch):
    """As protobuf merges: messages field by field, and lists end to end."""
    for key, value in patch.items():
        if isinstance(value, dict):
            merge(target.setdefault(key, {}), value)
        else:
            target[key] = target.get(key, []) + value if isinstance(value, list) else value


def provider_service(provider):
    name = f"outbound|{provider['port']}||{provider['service']}"
    return {"envoy_grpc": {"cluster_name": name, "authority": provider["service"]}}


def connection_manager(resources, context):
    """What istiod generates for a gateway or a sidecar's inbound port, before any EnvoyFilter."""
    providers = yaml.safe_load((ROOT / "envoy/istio/mesh-config.yaml").read_text())["meshConfig"]["extensionProviders"]
    policy = named(of_kind(resources, "AuthorizationPolicy"), "keyward")["spec"]
    assert (policy["action"], policy["rules"]) == ("CUSTOM", [{}])
    authz = named(providers, policy["provider"]["name"])["envoyExtAuthzGrpc"]
    [telemetry] = of_kind(resources, "Telemetry")
    logs = named(providers, telemetry["spec"]["accessLogging"][0]["providers"][0]["name"])["envoyHttpAls"]

    # A CUSTOM policy becomes shadow RBAC rules, whose match switches ext_authz on.
    everything = {"permissions": [{"any": True}], "principals": [{"any": True}]}
    rbac = typed(
        "envoy.filters.http.rbac",
        "filters.http.rbac.v3.RBAC",
        shadow_rules={"action": "DENY", "policies": {"istio-ext-authz-policy[keyward]-rule[0]": everything}},
        shadow_rules_stat_prefix="istio_ext_authz_",
    )
    ext_authz = typed(
        "envoy.filters.http.ext_authz",
        "filters.http.ext_authz.v3.ExtAuthz",
        transport_api_version="V3",
        grpc_service=provider_service(authz) | {"timeout": authz["timeout"]},
        failure_mode_allow=authz["failOpen"],
        status_on_error={"code": int(authz["statusOnError"])},
        filter_enabled_metadata={
            "filter": "envoy.filters.http.rbac",
            "path": [{"key": "istio_ext_authz_shadow_effective_policy_id"}],
            "value": {"string_match": {"prefix": "istio-ext-authz"}},
        },
    )
    access_log = typed(
        "envoy.access_loggers.http_grpc",
        "access_loggers.grpc.v3.HttpGrpcAccessLogConfig",
        common_config={"log_name": logs["logName"], "grpc_service": provider_service(logs)},
        additional_response_headers_to_log=logs["additionalResponseHeadersToLog"],
        additional_response_trailers_to_log=logs["additionalResponseTrailersToLog"],
    )
    routes = [
        {"match": {"prefix": "/shop."}, "route": {"cluster": "shop", "timeout": "0s"}},
        {"match": {"prefix": "/"}, "route": {"cluster": "upstream", "timeout": "0s"}},
    ]
    return typed(
        HCM,
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix=context,
        use_remote_address=context == "GATEWAY",
        normalize_path=True,
        path_with_escaped_slashes_action="KEEP_UNCHANGED",
        upgrade_configs=[{"upgrade_type": "websocket"}],
        route_config={"virtual_hosts": [{"name": "*:80", "domains": ["*"], "routes": routes}]},
        access_log=[access_log],
        http_filters=[
            rbac,
            ext_authz,
            typed("envoy.filters.http.grpc_stats", "filters.http.grpc_stats.v3.FilterConfig"),
            typed("envoy.filters.http.fault", "filters.http.fault.v3.HTTPFault"),
            typed("envoy.filters.http.cors", "filters.http.cors.v3.Cors"),
            typed("envoy.filters.http.router", "filters.http.router.v3.Router"),
        ],
    )


def patched(resources, context):
    """Applies the EnvoyFilters. Where Istio would pass over a patch that matches nothing, this fails."""
    manager = connection_manager(resources, context)
    filters = manager["typed_config"]["http_filters"]
    for envoy_filter in of_kind(resources, "EnvoyFilter"):
        for patch in copy.deepcopy(envoy_filter["spec"]["configPatches"]):
            assert patch["match"]["context"] == context
            within = patch["match"].get("listener", {}).get("filterChain", {}).get("filter")
            value = patch["patch"]["value"]
            match patch["applyTo"], patch["patch"]["operation"]:
                case "VIRTUAL_HOST", "MERGE":
                    merge(manager["typed_config"]["route_config"]["virtual_hosts"][0], value)
                case "NETWORK_FILTER", "MERGE" if within["name"] == HCM:
                    merge(manager, value)
                case "HTTP_FILTER", "MERGE" if within["name"] == HCM:
                    merge(named(filters, within["subFilter"]["name"]), value)
                case "HTTP_FILTER", "INSERT_BEFORE" if within["name"] == HCM:
                    filters.insert(filters.index(named(filters, within["subFilter"]["name"])), value)
                case _:
                    raise AssertionError(f"cannot apply {patch}")
    return manager


def address(port):
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}


def cluster(name, ports, protocol):
    options = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": address(port)}} for port in ports]}]
    return {
        "name": name,
        "load_assignment": {"cluster_name": name, "endpoints": endpoints},
        "typed_extension_protocol_options": {
            options: {"@type": f"type.googleapis.com/{options}", "explicit_http_config": {protocol: {}}}
        },
    }


def traffic_policy(resources, host):
    """What istiod adds to a cluster for the host's DestinationRule."""
    rules = [rule["spec"] for rule in of_kind(resources, "DestinationRule") if rule["spec"]["host"] == host]
    if not rules:
        return {}
    outliers = rules[0]["trafficPolicy"]["outlierDetection"]
    return {
        "outlier_detection": {
            "enforcing_success_rate": 0,
            "consecutive_gateway_failure": outliers["consecutiveGatewayErrors"],
            "enforcing_consecutive_gateway_failure": 100,
            "interval": outliers["interval"],
            "base_ejection_time": outliers["baseEjectionTime"],
            "max_ejection_percent": outliers["maxEjectionPercent"],
        },
        "common_lb_config": {"healthy_panic_threshold": {"value": outliers["minHealthPercent"]}},
    }


class Upstream(provider.Provider):
    def do_GET(self):
        bodies = {"/orders": json.dumps({"id": 1, "email": "ana@example.com"}), "/broken": "ana@example.com"}
        body = bodies.get(self.path, json.dumps({name.lower(): value for name, value in self.headers.items()}))
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.send_header("x-ratelimit-limit", "777")
        self.end_headers()
        self.wfile.write(body.encode())


class Mesh(Host):
    """One pod of each Deployment in a kustomization, their stores, a proxy and an upstream."""

    def deploy(self, folder, context):
        self.resources = render(folder)
        self.start_postgres("secret")
        self.start_redis()
        self.start_pods()
        self.start_proxy(context)
        self.admin = Admin(self.endpoint(named(of_kind(self.resources, "Service"), "keyward-admin")))
        eventually("the REST API, which has no readiness probe", lambda: listens(self.admin.port))
        self.admin("/v1/workspaces", {"slug": "acme", "name": "Acme"})
        return self

    def start_pods(self):
        for deployment in of_kind(self.resources, "Deployment"):
            pod = deployment["spec"]["template"]["spec"]
            for container in pod["containers"]:
                self.start_container(deployment["metadata"]["name"], pod, container)

    def volume(self, host, volume):
        folder = self.folder(f"{host}.{volume['name']}")
        if "configMap" in volume:
            config_map = named(of_kind(self.resources, "ConfigMap"), volume["configMap"]["name"])
            config = yaml.safe_load(config_map["data"]["keyward.yaml"])
            config["auth"]["trusted_proxies"] += [TRUSTED_PROXY]
            config["routes"] = ROUTES + shop.ROUTES + provider.ROUTES + config["routes"]
            config |= {"profiles": PROFILES, "meters": provider.METERS}
            if not (folder / "keyward.yaml").exists():
                (folder / "keyward.yaml").write_text(json.dumps(config))
        return folder

    def start_container(self, host, pod, container):
        mounts = {"/var/lib/keyward": self.folder(container["name"])} | {
            mount["mountPath"]: self.volume(host, named(pod["volumes"], mount["name"]))
            for mount in container.get("volumeMounts", [])
        }
        env = image_env() | {
            variable["name"]: variable.get("value") or SECRET[variable["valueFrom"]["secretKeyRef"]["key"]]
            for variable in container["env"]
        }

        def passes(probe):
            port = self.port(host, named(container["ports"], probe["port"])["containerPort"])
            return call(port, probe["path"]).status == 200

        self.start(
            container["name"],
            [KEYWARD, *(self.localize(argument, host, mounts) for argument in container["args"])],
            lambda: all(passes(probe["httpGet"]) for key, probe in container.items() if key.endswith("Probe")),
            {name: self.localize(value, host, mounts) for name, value in env.items()},
        )

    def endpoint(self, service):
        [deployment] = [
            deployment
            for deployment in of_kind(self.resources, "Deployment")
            if service["spec"]["selector"].items() <= deployment["spec"]["template"]["metadata"]["labels"].items()
        ]
        containers = deployment["spec"]["template"]["spec"]["containers"]
        ports = [port for container in containers for port in container["ports"]]
        target = named(ports, service["spec"]["ports"][0]["targetPort"])
        return self.port(deployment["metadata"]["name"], target["containerPort"])

    def endpoints(self, service):
        return [self.endpoint(service)]

    def start_proxy(self, context):
        clusters = [cluster("upstream", [self.serve(Upstream)], "http_protocol_options")]
        clusters.append(cluster("shop", [shop.start(self)], "http2_protocol_options"))
        for service in of_kind(self.resources, "Service"):
            [port] = service["spec"]["ports"]
            host = "{name}.{namespace}.svc.cluster.local".format(**service["metadata"])
            protocol = "http2_protocol_options" if port["appProtocol"] == "grpc" else "http_protocol_options"
            outbound = cluster(f"outbound|{port['port']}||{host}", self.endpoints(service), protocol)
            clusters.append(outbound | traffic_policy(self.resources, host))
        port = self.port("proxy", 8080)
        listener = {"address": address(port), "filter_chains": [{"filters": [patched(self.resources, context)]}]}
        config = {
            "node": {"id": "proxy", "cluster": "proxy"},
            "static_resources": {"listeners": [listener], "clusters": clusters},
        }
        (self.dir / "proxy.json").write_text(json.dumps(config))
        self.start_envoy("proxy", self.dir / "proxy.json", lambda: listens(port))

    def get(self, path, headers=None, **options):
        return call(self.port("proxy", 8080), path, headers, **options)

    def metric(self, host, series):
        lines = call(self.port(host, 9192), "/metrics").text.splitlines()
        return sum(int(line.split()[-1]) for line in lines if line.startswith(f"keyward_{series}"))

    def redacting_key(self):
        profile = {"version": 1, "enabled": True, "identity_redaction": {"email": True}}
        name = f"profile {len(self.admin('/v1/workspaces/acme/profiles/historical')['items'])}"
        created = self.admin("/v1/workspaces/acme/profiles/historical", {"name": name, "profile": profile})
        return self.admin.key(historical_profile=created["id"])[1]
