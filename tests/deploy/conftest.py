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
WIRINGS = ["service", "inline", "module"]
MODELS = {"models": "service", "models-module": "module"}


@pytest.fixture(scope="session")
def meshes():
    """Starts each of PROXIES, or a plain Envoy in each of WIRINGS and MODELS, when a test first asks."""
    with ExitStack() as running:

        def start(name):
            if name in MODELS:
                return running.enter_context(Plain()).deploy_models(MODELS[name])
            if name in WIRINGS:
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
