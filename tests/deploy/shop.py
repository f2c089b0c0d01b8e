"""A gRPC service for the proxies to guard. Its messages are plain bytes, so it needs no generated code."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

ROUTES = [
    {"path": "/shop.Orders/Get", "cost": 10, "allow_read_only": True},
    {"path": "/shop.Orders/Export", "data_type": "order"},
    {"path": "/shop.Orders/Follow", "live": True, "use_case": "data_api"},
    {"path": "/shop.Orders/Purge", "permission": "orders:purge"},
    {"path": "/shop.Orders/{method}", "cost": 10},
]
WAITING = threading.Event()
GO_ON = threading.Event()


def answer(request, context):
    """Ends in the status that the request names. Without one, it answers with the metadata that it got."""
    if request:
        context.abort(grpc.StatusCode[request.decode()], "as asked")
    return json.dumps(dict(context.invocation_metadata())).encode()


def count_in_a_trailer(request, context):
    """With a request, it fails after its message as one does whose deadline has passed."""
    yield b"first"
    if request:
        context.abort(grpc.StatusCode.DEADLINE_EXCEEDED, "too late")
    context.set_trailing_metadata([("x-rows", "7")])


def answer_after_a_message(request, context):
    yield b"first"
    yield answer(request, context)


def echo(requests, _):
    yield from requests


def stall(_, context):
    context.send_initial_metadata(())
    yield from until_ended(context, [])


def follow(request, context):
    """A request holds its headers back until the test lets them go."""
    if request:
        WAITING.set()
        GO_ON.wait(10)
    yield from until_ended(context, [b"news"])


def until_ended(context, messages):
    ended = threading.Event()
    context.add_callback(ended.set)
    while not ended.wait(0.05):
        yield from messages


def start(host):
    """Serves on loopback until the host closes, and returns the port."""
    methods = {name: grpc.unary_unary_rpc_method_handler(answer) for name in ("Get", "Put", "Export", "Purge")}
    methods["List"] = grpc.unary_stream_rpc_method_handler(answer_after_a_message)
    methods["Count"] = grpc.unary_stream_rpc_method_handler(count_in_a_trailer)
    methods["Follow"] = grpc.unary_stream_rpc_method_handler(follow)
    methods["Stall"] = grpc.unary_stream_rpc_method_handler(stall)
    methods["Chat"] = grpc.stream_stream_rpc_method_handler(echo)
    host.shop = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("shop.Orders", methods)])
    port = host.shop.add_insecure_port("127.0.0.1:0")
    host.shop.start()
    host.callback(host.shop.stop, 0)
    return port
