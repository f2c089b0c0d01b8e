from contextlib import ExitStack
from functools import cache

import pytest

from local import Host
from mesh import Mesh
from plain import Plain

PROXIES = {
    "base": ("istio/base", "GATEWAY"),
    "gateway": ("istio/overlay", "GATEWAY"),
    "sidecar": ("istio/examples/sidecar", "SIDECAR_INBOUND"),
}
QUOTA_MODES = ["service", "inline"]


@pytest.fixture(scope="session")
def meshes():
    """Starts each of PROXIES, or a plain Envoy in each of QUOTA_MODES or for `models`, when a test first asks."""
    with ExitStack() as running:

        def start(name):
            if name == "models":
                return running.enter_context(Plain()).deploy_models()
            if name in QUOTA_MODES:
                return running.enter_context(Plain()).deploy(name)
            return running.enter_context(Mesh()).deploy(*PROXIES[name])

        yield cache(start)


@pytest.fixture
def mesh(meshes, request):
    return meshes(request.param)


@pytest.fixture
def host():
    with Host() as host:
        yield host
