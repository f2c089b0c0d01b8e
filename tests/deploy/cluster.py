"""A real Kubernetes API server on loopback. It has no controllers and no nodes, so no pod ever runs."""

import json
import secrets
import signal
import ssl
import urllib.request
from contextlib import contextmanager
from urllib.error import URLError

from chart import CHART
from local import Host, listens, run

MESH_KINDS = {
    "security.istio.io/v1": {"AuthorizationPolicy": "authorizationpolicies"},
    "telemetry.istio.io/v1": {"Telemetry": "telemetries"},
    "networking.istio.io/v1": {"DestinationRule": "destinationrules", "ServiceEntry": "serviceentries"},
    "networking.istio.io/v1alpha3": {"EnvoyFilter": "envoyfilters"},
    "gateway.networking.k8s.io/v1": {"Gateway": "gateways"},
    "gateway.networking.k8s.io/v1beta1": {"ReferenceGrant": "referencegrants"},
    "gateway.envoyproxy.io/v1alpha1": {
        "EnvoyExtensionPolicy": "envoyextensionpolicies",
        "EnvoyProxy": "envoyproxies",
        "SecurityPolicy": "securitypolicies",
    },
}


def resource(api_version, kind, name, namespace=None, labels=None, **fields):
    metadata = {"name": name, "namespace": namespace, "labels": labels or {}}
    return {"apiVersion": api_version, "kind": kind, "metadata": metadata, **fields}


def stand_in_definition(api_version, kind, plural):
    """A CustomResourceDefinition that takes any fields."""
    group, version = api_version.split("/")
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    spec = {
        "group": group,
        "scope": "Namespaced",
        "names": {"kind": kind, "plural": plural},
        "versions": [{"name": version, "served": True, "storage": True, "schema": schema}],
    }
    definition = resource("apiextensions.k8s.io/v1", "CustomResourceDefinition", f"{plural}.{group}", spec=spec)
    # A group under k8s.io is refused without it.
    definition["metadata"]["annotations"] = {"api-approved.kubernetes.io": "unapproved, a stand-in"}
    return definition


class Cluster(Host):
    def deploy(self):
        self.token = secrets.token_hex()
        self.url = f"https://127.0.0.1:{self.port('api', 6443)}"
        self.certificate = self.folder("api") / "apiserver.crt"
        self.start_api_server(self.start_etcd())
        self.write_kubeconfig()
        self.define_mesh_kinds()
        return self

    def start_etcd(self):
        clients, peers = (f"http://127.0.0.1:{self.port('etcd', port)}" for port in (2379, 2380))
        flags = [
            f"--listen-client-urls={clients}",
            f"--advertise-client-urls={clients}",
            f"--listen-peer-urls={peers}",
            f"--initial-advertise-peer-urls={peers}",
            f"--initial-cluster=default={peers}",
            "--unsafe-no-fsync",
        ]
        self.start("etcd", ["etcd", *flags], lambda: listens(self.port("etcd", 2379)), stop=signal.SIGKILL)
        return clients

    def start_api_server(self, etcd):
        folder = self.folder("api")
        (folder / "tokens.csv").write_text(f"{self.token},tests,tests,system:masters\n")
        run("openssl", "ecparam", "-name", "prime256v1", "-genkey", "-noout", "-out", folder / "accounts.key")
        flags = [
            f"--etcd-servers={etcd}",
            "--bind-address=127.0.0.1",
            f"--secure-port={self.port('api', 6443)}",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",  # any other refuses a loopback address
            f"--cert-dir={folder}",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--service-account-issuer=tests",
            "--service-account-key-file=accounts.key",
            "--service-account-signing-key-file=accounts.key",
            "--service-cluster-ip-range=10.0.0.0/24",
            # It adds a finalizer that only a controller removes, so that a deleted claim would seem to be kept.
            "--disable-admission-plugins=StorageObjectInUseProtection",
        ]
        self.start("api", ["kube-apiserver", *flags], self.is_ready, stop=signal.SIGKILL)

    def is_ready(self):
        listens(self.port("api", 6443))
        try:
            return self.request("/readyz") == b"ok"
        except (URLError, FileNotFoundError, ssl.SSLError):
            return False

    def request(self, path):
        handlers = (
            urllib.request.ProxyHandler({}),
            urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.certificate)),
        )
        request = urllib.request.Request(self.url + path, headers={"authorization": f"Bearer {self.token}"})
        with urllib.request.build_opener(*handlers).open(request, timeout=30) as response:
            return response.read()

    def write_kubeconfig(self):
        config = {
            "clusters": [
                {"name": "tests", "cluster": {"server": self.url, "certificate-authority": str(self.certificate)}}
            ],
            "users": [{"name": "tests", "user": {"token": self.token}}],
            "contexts": [{"name": "tests", "context": {"cluster": "tests", "user": "tests"}}],
            "current-context": "tests",
        }
        (self.dir / "kubeconfig").touch(0o600)
        (self.dir / "kubeconfig").write_text(json.dumps(config))

    def define_mesh_kinds(self):
        kinds = [(version, *names) for version, kinds in MESH_KINDS.items() for names in kinds.items()]
        self.apply(*(stand_in_definition(*kind) for kind in kinds))
        self.kubectl("wait", "--for=condition=Established", "customresourcedefinitions", "--all")

    def client(self, program, *arguments, **options):
        return run(program, "--kubeconfig", self.dir / "kubeconfig", *arguments, env={"HOME": self.dir}, **options)

    def kubectl(self, *arguments, **options):
        return self.client("kubectl", *arguments, **options)

    def apply(self, *resources):
        items = json.dumps({"apiVersion": "v1", "kind": "List", "items": resources})
        self.kubectl("apply", "--server-side", "--filename=-", input=items)

    @contextmanager
    def having(self, *resources):
        self.apply(*resources)
        try:
            yield
        finally:
            self.kubectl("delete", "--wait=false", "--filename=-", input="\n".join(map(json.dumps, resources)))

    def names(self, kinds, namespace):
        return self.kubectl("get", kinds, "--namespace", namespace, "--output=name").split()

    def get(self, kind, name, namespace):
        return json.loads(self.kubectl("get", kind, name, "--namespace", namespace, "--output=json"))

    def mark_ready(self, deployment, namespace):
        """As the Deployment's controller would."""
        status = json.dumps({"status": {"replicas": 1, "readyReplicas": 1}})
        self.kubectl("patch", "deployment", deployment, "-n", namespace, "--subresource=status", "--patch", status)

    def install(self, release, namespace, values, *more_flags):
        """Installs or upgrades, and returns what Helm prints."""
        command = ["upgrade", "--install", release, CHART, "--namespace", namespace, "--create-namespace"]
        # The server checks every field. Helm's own check would only download the schemas each time.
        flags = ["--reset-values", "--values=-", "--disable-openapi-validation"]
        return self.client("helm", *command, *flags, *more_flags, input=json.dumps(values))

    def uninstall(self, release, namespace):
        return self.client("helm", "uninstall", release, "--namespace", namespace)
