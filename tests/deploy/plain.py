"""Keyward on SQLite, behind the Envoy config that `keyward init` writes for a gRPC service."""

import json

import shop
from local import ADMIN_TOKEN, KEYWARD, Admin, Host, listens, run
from mesh import PROFILES


class Plain(Host):
    def deploy(self, quota_mode="service", edit=lambda config: config):
        rpc, admin, proxy = self.port("keyward", 9191), self.port("keyward", 8081), self.port("proxy", 8080)
        addresses = {"--listen": proxy, "--upstream": shop.start(self), "--grpc-addr": rpc}
        flags = [f"{flag}=127.0.0.1:{port}" for flag, port in addresses.items()]
        run(KEYWARD, "init", self.dir, "--upstream-protocol=http2", *flags)
        config = {"quota": {"mode": quota_mode}, "routes": shop.ROUTES, "profiles": PROFILES}
        config |= {"grpc_addr": f"127.0.0.1:{rpc}", "admin_addr": f"127.0.0.1:{admin}", "ops_addr": "127.0.0.1:0"}
        (self.dir / "keyward.yaml").write_text(json.dumps(config))
        (self.dir / "envoy.yaml").write_text(edit((self.dir / "envoy.yaml").read_text()))

        command = [KEYWARD, "serve", "--config", self.dir / "keyward.yaml"]
        self.start("keyward", command, lambda: listens(rpc) and listens(admin), {"KEYWARD_ADMIN_TOKEN": ADMIN_TOKEN})
        self.start_envoy("proxy", self.dir / "envoy.yaml", lambda: listens(proxy))
        self.admin = Admin(admin)
        self.admin("/v1/workspaces", {"slug": "acme", "name": "Acme"})
        return self
