"""Stands in for Envoy Gateway: runs a proxy's container with the module, and gives it the listener that it would."""

import json

from local import MODULE, Admin, call, dockerfile, image_env, listens
from mesh import HCM, SECRET, Mesh, Upstream, address, cluster, named, of_kind, render, typed

# Envoy's admin, its metrics, the shutdown manager and the readiness listener.
RESERVED_PORTS = {19000, 19001, 19002, 19003}


def only(kind):
    [resource] = of_kind(render("gateway-module"), kind)
    return resource


def deployment():
    return only("EnvoyProxy")["spec"]["provider"]["kubernetes"]["envoyDeployment"]


def connection_manager():
    """The filter is off but for the routes that the policy covers, and its config is JSON in a string."""
    [wanted] = only("EnvoyExtensionPolicy")["spec"]["dynamicModule"]
    entry = named(only("EnvoyProxy")["spec"]["dynamicModules"], wanted["name"])
    [built] = [words[1] for words in dockerfile("COPY", "envoy") if words[2] == entry["source"]["local"]["path"]]
    assert built.endswith(f"/{MODULE.name}")
    module = typed(
        "envoy.filters.http.dynamic_modules/envoyextensionpolicy/default/keyward/dynamic-module/0",
        "filters.http.dynamic_modules.v3.DynamicModuleFilter",
        dynamic_module_config={"module": {"local": {"filename": str(MODULE)}}, "do_not_close": entry["doNotClose"]},
        filter_name=wanted["filterName"],
        filter_config={
            "@type": "type.googleapis.com/google.protobuf.StringValue",
            "value": json.dumps(wanted["config"]),
        },
    )
    enabled = {module["name"]: {"@type": "type.googleapis.com/envoy.config.route.v3.FilterConfig", "config": {}}}
    route = {"match": {"prefix": "/"}, "route": {"cluster": "upstream"}, "typed_per_filter_config": enabled}
    return typed(
        HCM,
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="http-10080",
        use_remote_address=True,
        normalize_path=True,
        merge_slashes=True,
        path_with_escaped_slashes_action="UNESCAPE_AND_REDIRECT",
        common_http_protocol_options={"headers_with_underscores_action": "REJECT_REQUEST"},
        route_config={"virtual_hosts": [{"name": "*", "domains": ["*"], "routes": [route]}]},
        http_filters=[module | {"disabled": True}, typed("envoy.filters.http.router", "filters.http.router.v3.Router")],
    )


class Gateway(Mesh):
    """One proxy of `envoy/gateway-module`, its stores and an upstream."""

    def deploy(self):
        self.start_postgres("secret")
        self.start_redis()
        self.start_proxy(SECRET, lambda: self.has_started() and listens(self.port("proxy", 8080)))
        self.admin = Admin(self.port("proxy", only("Service")["spec"]["ports"][0]["targetPort"]))
        self.admin("/v1/workspaces", {"slug": "acme", "name": "Acme"})
        return self

    def has_started(self):
        containers = deployment()["patch"]["value"]["spec"]["template"]["spec"]["containers"]
        probe = named(containers, "envoy")["startupProbe"]["httpGet"]
        return call(self.port("proxy", probe["port"]), probe["path"]).status == 200

    def start_proxy(self, secret, ready):
        self.resources = render("gateway-module")
        container, volumes = deployment()["container"], deployment()["pod"]["volumes"]
        mounts = {
            mount["mountPath"]: self.volume("proxy", named(volumes, mount["name"]))
            for mount in container["volumeMounts"]
        }
        env = {"KEYWARD_GRPC_ADDR": "127.0.0.1:9191"} | image_env("envoy")
        for variable in container["env"]:
            env[variable["name"]] = variable.get("value") or secret[variable["valueFrom"]["secretKeyRef"]["key"]]

        # Listeners are discovered, so Envoy outlives one that it refuses.
        listener = {
            "@type": "type.googleapis.com/envoy.config.listener.v3.Listener",
            "name": "default/eg/http",
            "address": address(self.port("proxy", 8080)),
            "per_connection_buffer_limit_bytes": 32768,
            "default_filter_chain": {"filters": [connection_manager()]},
        }
        (self.dir / "listeners.json").write_text(json.dumps({"resources": [listener]}))
        config = {
            "node": {"id": "proxy", "cluster": "default/eg"},
            "admin": {"address": address(self.port("proxy", 19000))},
            "dynamic_resources": {"lds_config": {"path_config_source": {"path": str(self.dir / "listeners.json")}}},
            "static_resources": {"clusters": [cluster("upstream", [self.serve(Upstream)], "http_protocol_options")]},
        }
        (self.dir / "proxy.json").write_text(json.dumps(config))
        env = {name: self.localize(value, "proxy", mounts) for name, value in env.items()}
        self.start_envoy("proxy", self.dir / "proxy.json", ready, env)
