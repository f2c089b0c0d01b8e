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


def answer(request, context):
    """Ends in the status that the request names. Without one, it answers with the metadata that it got."""
    if request:
        context.abort(grpc.StatusCode[request.decode()], "as asked")
    return json.dumps(dict(context.invocation_metadata())).encode()


def answer_after_a_message(request, context):
    yield b"first"
    yield answer(request, context)


def echo(requests, _):
    yield from requests


def follow(_, context):
    ended = threading.Event()
    context.add_callback(ended.set)
    while not ended.wait(0.05):
        yield b"news"


def start(host):
    """Serves on loopback until the host closes, and returns the port."""
    methods = {name: grpc.unary_unary_rpc_method_handler(answer) for name in ("Get", "Put", "Export", "Purge")}
    methods["List"] = grpc.unary_stream_rpc_method_handler(answer_after_a_message)
    methods["Follow"] = grpc.unary_stream_rpc_method_handler(follow)
    methods["Chat"] = grpc.stream_stream_rpc_method_handler(echo)
    host.shop = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("shop.Orders", methods)])
    port = host.shop.add_insecure_port("127.0.0.1:0")
    host.shop.start()
    host.callback(host.shop.stop, 0)
    return port
