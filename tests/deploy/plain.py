"""Keyward on SQLite, behind or inside an Envoy with the config that `keyward init` writes."""

import json

import provider
import shop
from local import ADMIN_TOKEN, KEYWARD, MODULE, Admin, Host, listens, run
from mesh import PROFILES
from receiver import SECRETS, Receiver

ENV = {"KEYWARD_ADMIN_TOKEN": ADMIN_TOKEN} | SECRETS


class Plain(Host):
    def deploy(self, wiring="service", edit=lambda config: config, settings=None):
        """In front of a gRPC service."""
        config = {"routes": shop.ROUTES, "profiles": PROFILES} | (settings or {})
        return self.start_all(wiring, config, shop.start(self), "http2", edit)

    def deploy_models(self, wiring="service"):
        """In front of a provider of models, with a webhook."""
        receiver = Receiver(self)
        receiver.start()
        config = {"routes": provider.ROUTES, "meters": provider.METERS, "webhooks": [receiver.config]}
        return self.start_all(wiring, config, self.serve(provider.Provider), "http1")

    def start_all(self, wiring, config, upstream, protocol, edit=lambda config: config):
        rpc, admin, proxy = self.port("keyward", 9191), self.port("keyward", 8081), self.port("proxy", 8080)
        addresses = {"--listen": proxy, "--upstream": upstream, "--grpc-addr": rpc}
        flags = [f"{flag}=127.0.0.1:{port}" for flag, port in addresses.items()]
        if wiring == "module":
            flags.append("--wiring=module")
        else:
            config = {"quota": {"mode": wiring}} | config
        run(KEYWARD, "init", self.dir, f"--upstream-protocol={protocol}", *flags)
        listeners = {"grpc_addr": rpc, "admin_addr": admin, "ops_addr": self.port("keyward", 9192)}
        config |= {name: f"127.0.0.1:{port}" for name, port in listeners.items()}
        (self.dir / "keyward.yaml").write_text(json.dumps(config))
        (self.dir / "envoy.yaml").write_text(edit((self.dir / "envoy.yaml").read_text()))

        env = {}
        if wiring == "module":
            env = ENV | {
                "ENVOY_DYNAMIC_MODULES_SEARCH_PATH": MODULE.parent,
                "KEYWARD_CONFIG": self.dir / "keyward.yaml",
            }
        else:
            self.start_keyward()
        self.start_envoy("proxy", self.dir / "envoy.yaml", lambda: listens(proxy), env)
        self.admin = Admin(admin)
        self.admin("/v1/workspaces", {"slug": "acme", "name": "Acme"})
        return self

    def start_keyward(self):
        self.start(
            "keyward",
            [KEYWARD, "serve", "--config", self.dir / "keyward.yaml"],
            lambda: listens(self.port("keyward", 9191)) and listens(self.port("keyward", 8081)),
            ENV,
        )
