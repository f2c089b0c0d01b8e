"""A customer of the gRPC service, with a workspace and so a bill of its own."""

import base64
import http.client
import struct
import uuid
from contextlib import closing
from dataclasses import dataclass
from email.message import Message

import grpc
import pytest

from local import eventually


@dataclass
class WebReply:
    status: int
    headers: Message
    body: bytes


class Caller:
    def __init__(self, host, **key_fields):
        self.host = host
        self.admin = host.admin
        self.port = host.port("proxy", 8080)
        slug = f"w{uuid.uuid4().hex}"
        self.admin("/v1/plans/roomy", {}, "PUT")
        self.admin("/v1/workspaces", {"slug": slug, "name": slug, "plan": "roomy"})
        self.workspace = f"/v1/workspaces/{slug}"
        key = self.admin(f"{self.workspace}/keys", {"name": "test", **key_fields})
        self.key_id, self.key = key["id"], key["key"]
        self.channel = host.enter_context(grpc.insecure_channel(f"127.0.0.1:{self.port}"))

    def call(self, method, request=b"", kind="unary_unary"):
        stub = getattr(self.channel, kind)(f"/shop.Orders/{method}")
        return stub(request, metadata=[("x-api-key", self.key)], timeout=10)

    def failure(self, method, request=b""):
        with pytest.raises(grpc.RpcError) as caught:
            list(self.call(method, request, "unary_stream"))
        return caught.value

    def open_from_a_browser(self, method, request=b"", content_type="application/grpc-web+proto"):
        frame = struct.pack(">BI", 0, len(request)) + request
        headers = {"content-type": content_type, "accept": content_type, "x-grpc-web": "1"}
        headers |= {"origin": "https://app.example.com", "x-api-key": self.key}
        connection = self.host.enter_context(closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=10)))
        body = base64.b64encode(frame) if "-text" in content_type else frame
        connection.request("POST", f"/shop.Orders/{method}", body, headers)
        return connection.getresponse()

    def from_a_browser(self, method, request=b"", **options):
        response = self.open_from_a_browser(method, request, **options)
        return WebReply(response.status, response.headers, response.read())

    def revoke(self):
        self.admin(f"{self.workspace}/keys/{self.key_id}/revoke", {})

    def statuses(self, total):
        """Waits until that many calls are recorded."""

        def recorded():
            codes = self.admin(f"{self.workspace}/usage")["status_codes"]
            return sum(codes.values()) == total and codes

        return eventually(f"{total} calls in the report", recorded)

    def bill(self):
        lines = self.admin(f"{self.workspace}/usage/billing")["items"]
        return {(line["quota_bucket"], line["billing_outcome"]): line["billable_units"] for line in lines}
