"""A receiver of webhooks."""

import base64
from http.server import BaseHTTPRequestHandler

SECRETS = {
    name: "whsec_" + base64.b64encode(f"the secret in the variable {name}".encode()).decode()
    for name in ("OLD_SECRET", "NEW_SECRET")
}


class Receiver:
    """It refuses connections until it is started."""

    def __init__(self, host):
        self.host = host
        self.port = host.port("receiver", 8080)
        self.config = {"url": f"http://127.0.0.1:{self.port}/hook", "secret_env": list(SECRETS)}
        self.deliveries = []

    def start(self):
        deliveries = self.deliveries

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                deliveries.append((self.rfile.read(int(self.headers["content-length"])), dict(self.headers)))
                self.send_response(204)
                self.end_headers()

            def log_message(self, *_):
                pass

        self.host.serve(Handler, self.port)
