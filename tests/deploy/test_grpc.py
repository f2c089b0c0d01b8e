"""gRPC and gRPC-Web, from the gRPC project's own client, through the plain config, the module and Istio's config."""

import http.client
import json
import queue
import re
from urllib.parse import unquote

import pytest
from grpc import RpcError, StatusCode

import shop
from caller import Caller
from plain import Plain
from test_istio import through

READ, WRITE = "tenant_read_requests", "tenant_write_requests"
OVER_GRPC = ["service", "inline", "base", "gateway"]
everywhere = through(*OVER_GRPC, "module")
on_plain_envoy = through("service", "module")


def refusal(error):
    code = dict(error.trailing_metadata())["x-keyward-code"]
    assert re.fullmatch(f"{code}: [A-Z][^{{}}]+", error.details())
    assert re.fullmatch("[0-9a-f]{32}", dict(error.trailing_metadata())["x-keyward-request"])
    return error.code(), code


@everywhere
def test_the_service_gets_the_identity_and_not_the_key(mesh):
    caller = Caller(mesh)
    seen = json.loads(caller.call("Put"))
    assert (seen["x-keyward-key-id"], "x-api-key" in seen) == (caller.key_id, False)


@on_plain_envoy
def test_a_stream_runs_both_ways_message_by_message(mesh):
    requests = queue.Queue()
    replies = Caller(mesh).call("Chat", iter(requests.get, None), "stream_stream")
    for message in (b"one", bytes(3 << 20), b"three"):
        requests.put(message)
        assert next(replies) == message
    requests.put(None)
    assert (list(replies), replies.code()) == ([], StatusCode.OK)


@through(*OVER_GRPC)
def test_calls_on_a_revoked_key_are_not_billed(mesh):
    caller = Caller(mesh)
    caller.revoke()
    for _ in range(5):
        assert refusal(caller.failure("Put")) == (StatusCode.UNAUTHENTICATED, "key_revoked")
    assert caller.statuses(5) == {"401": 5}
    assert caller.bill() == {(WRITE, "rejected"): 0}


@everywhere
def test_a_spent_quota_is_resource_exhausted(mesh):
    caller = Caller(mesh, limits={"month": 10})
    caller.call("Put")
    error = caller.failure("Put")
    assert refusal(error) == (StatusCode.RESOURCE_EXHAUSTED, "rate_limited")
    assert int(dict(error.trailing_metadata())["retry-after"]) > 0
    assert caller.statuses(2) == {"200": 1, "429": 1}
    assert caller.bill() == {(WRITE, "accepted"): 10, (WRITE, "denied"): 0}


@on_plain_envoy
@pytest.mark.parametrize(
    ("method", "fields", "status", "code"),
    [
        ("Purge", {}, StatusCode.PERMISSION_DENIED, "insufficient_permissions"),
        ("Put", {"read_only": True}, StatusCode.PERMISSION_DENIED, "read_only_key"),
        ("Export", {"historical_profile": "none"}, StatusCode.PERMISSION_DENIED, "grpc_not_allowed"),
        ("Follow", {"live_scope": "none"}, StatusCode.PERMISSION_DENIED, "grpc_not_allowed"),
        ("Put/more", {}, StatusCode.PERMISSION_DENIED, "route_not_mapped"),
        ("../Put", {}, StatusCode.INVALID_ARGUMENT, "ambiguous_path"),
    ],
)
def test_each_refusal_has_a_fitting_status(mesh, method, fields, status, code):
    assert refusal(Caller(mesh, **fields).failure(method)) == (status, code)


@through("service", "module", "base")
def test_the_bill_follows_the_status_in_headers_and_in_trailers(mesh):
    caller = Caller(mesh)
    for status in ("INTERNAL", "INVALID_ARGUMENT", "RESOURCE_EXHAUSTED", "NOT_FOUND"):
        for method in ("Put", "List"):
            assert caller.failure(method, status.encode()).code() == StatusCode[status]
    assert len(list(caller.call("List", kind="unary_stream"))) == 2
    assert caller.statuses(9) == {"200": 1, "400": 2, "404": 2, "429": 2, "500": 2}
    outcomes = {"accepted": 10, "denied": 0, "malformed": 0, "rejected": 0}
    assert caller.bill() == {(WRITE, outcome): units for outcome, units in outcomes.items()}


@through("service")
def test_a_read_method_takes_a_read_only_key_and_is_billed_as_a_read(mesh):
    caller = Caller(mesh, read_only=True)
    caller.call("Get")
    assert caller.statuses(1) == {"200": 1}
    assert caller.bill() == {(READ, "accepted"): 10}


@on_plain_envoy
def test_a_live_stream_ends_with_its_key_and_its_time_is_billed(mesh):
    caller = Caller(mesh)
    news = caller.call("Follow", kind="unary_stream")
    assert next(news) == b"news"
    caller.revoke()
    with pytest.raises(RpcError) as caught:
        list(news)
    assert caught.value.code() != StatusCode.DEADLINE_EXCEEDED
    assert caller.statuses(1) == {"200": 1}
    assert caller.bill() == {("live_connect_credits", "accepted"): 1, ("live_connection_minutes", "accepted"): 1}


@through("service")
def test_a_live_stream_whose_key_ends_before_it_opens_is_refused_and_free(mesh):
    caller = Caller(mesh)
    news = caller.call("Follow", b"late", "unary_stream")
    assert shop.WAITING.wait(10)
    caller.revoke()
    shop.GO_ON.set()
    with pytest.raises(RpcError) as caught:
        next(news)
    assert refusal(caught.value) == (StatusCode.UNAUTHENTICATED, "key_revoked")
    assert caller.statuses(1) == {"401": 1}


@through("service")
def test_a_call_that_is_dropped_before_any_message_is_not_billed(mesh):
    caller = Caller(mesh)
    replies = caller.call("Stall", kind="unary_stream")
    replies.initial_metadata()
    replies.cancel()
    assert caller.statuses(1) == {"499": 1}


@through("module")
def test_the_module_ends_any_open_stream_with_its_key(mesh):
    caller, requests = Caller(mesh), queue.Queue()
    replies = caller.call("Chat", iter(requests.get, None), "stream_stream")
    requests.put(b"one")
    assert next(replies) == b"one"
    caller.revoke()
    with pytest.raises(RpcError) as caught:
        next(replies)
    requests.put(None)
    assert caught.value.code() == StatusCode.INTERNAL
    assert caller.statuses(1) == {"200": 1}
    assert caller.bill() == {(WRITE, "accepted"): 10}


@through("module")
def test_the_module_ends_a_browsers_stream_with_its_key(mesh):
    caller = Caller(mesh)
    response = caller.open_from_a_browser("Stall")
    caller.revoke()
    with pytest.raises((http.client.IncompleteRead, ConnectionResetError)):
        response.read()


def test_a_browsers_call_that_the_service_cuts_is_not_billed():
    with Plain() as plain:
        caller = Caller(plain.deploy())
        assert caller.open_from_a_browser("Stall").status == 200
        plain.shop.stop(0).wait()
        caller.statuses(1)
        assert caller.bill() == {(WRITE, "rejected"): 0}


def without_logged_status(config):
    """As the first release's config, which logs no `grpc-status`."""
    edited = config.replace(", grpc-status]", "]").replace("[grpc-status]", "[]")
    assert edited != config
    return edited


@pytest.mark.parametrize(("wiring", "edit"), [("service", str), ("service", without_logged_status), ("module", str)])
def test_calls_to_a_service_that_is_down_are_not_billed(wiring, edit):
    with Plain() as plain:
        caller = Caller(plain.deploy(wiring, edit))
        plain.shop.stop(0).wait()
        assert refusal(caller.failure("Put")) == (StatusCode.UNAVAILABLE, "unavailable")
        assert caller.statuses(1) == {"503": 1}
        assert caller.bill() == {(WRITE, "rejected"): 0}


@through("service", "module", "base")
@pytest.mark.parametrize("content_type", ["application/grpc-web+proto", "application/grpc-web-text"])
def test_a_browser_can_read_a_refusal(mesh, content_type):
    caller = Caller(mesh, limits={"month": 10})
    caller.call("Put")
    reply = caller.from_a_browser("Put", content_type=content_type)
    assert (reply.status, reply.headers["grpc-status"], reply.body) == (200, "8", b"")
    assert unquote(reply.headers["grpc-message"]).startswith("rate_limited: ")
    exposed = reply.headers["access-control-expose-headers"].split(", ")
    assert {"grpc-status", "grpc-message", "x-keyward-code"} <= set(exposed)


@on_plain_envoy
def test_a_browsers_calls_are_translated_and_billed_by_their_status(mesh):
    caller = Caller(mesh)
    reply = caller.from_a_browser("Put")
    assert reply.headers["content-type"] == "application/grpc-web+proto"
    assert b"x-keyward-key-id" in reply.body
    assert b"grpc-status:0" in reply.body
    assert caller.from_a_browser("Put", b"NOT_FOUND").headers["grpc-status"] == "5"
    assert b"grpc-status:13" in caller.from_a_browser("List", b"INTERNAL").body
    assert caller.statuses(3) == {"200": 1, "404": 1, "500": 1}
    assert caller.bill() == {(WRITE, "accepted"): 10, (WRITE, "rejected"): 0}


def test_a_meter_reads_a_trailer_and_a_deadline_after_a_message_is_not_free():
    with Plain() as host:
        meters = {"rows": {"from": {"header": "x-rows"}, "reserve": 100}}
        host.deploy(settings={"meters": meters, "routes": [{"path": "/shop.Orders/{method}", "meter": "rows"}]})
        caller = Caller(host)
        assert list(caller.call("Count", kind="unary_stream")) == [b"first"]
        assert caller.failure("Count", b"late").code() == StatusCode.DEADLINE_EXCEEDED
        assert caller.failure("List", b"NOT_FOUND").code() == StatusCode.NOT_FOUND
        caller.statuses(3)
        [day] = caller.admin(f"{caller.workspace}/usage/meters")["items"]
        assert (day["quantity"], day["estimated"]) == (107, 100)
