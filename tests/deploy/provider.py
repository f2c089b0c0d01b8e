"""Stands in for the APIs of OpenAI and Anthropic. The figures follow from each request's length."""

import json
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler

METERS = {
    "tokens": {"from": "openai", "reserve": 4000},
    "spend": {
        "from": "anthropic",
        "reserve": 50000,
        "weights": {"large-*": {"input": 15, "cached_input": 2, "output": 75}, "*": {"input": 1, "output": 5}},
    },
}
ROUTES = [{"path": "/v1/messages", "meter": "spend"}, {"path": "/v1/{*rest}", "meter": "tokens"}]
WORDS = ["Hello", " from", " löopback", " 🙂"]
TEXT = "".join(WORDS)


def chat(request, size):
    usage = {"prompt_tokens": size, "completion_tokens": size % 7 + 1, "total_tokens": size + size % 7 + 1}
    usage["prompt_tokens_details"] = {"cached_tokens": size // 2}
    head = {"id": "chat", "created": 1, "model": request["model"]}
    if not request.get("stream"):
        choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": TEXT}}
        return head | {"object": "chat.completion", "choices": [choice], "usage": usage}
    head["object"] = "chat.completion.chunk"
    wants_usage = request.get("stream_options", {}).get("include_usage")
    if wants_usage:
        head["usage"] = None
    chunks = [head | {"choices": [{"index": 0, "delta": {"content": word}}]} for word in WORDS]
    return [*chunks, *([head | {"choices": [], "usage": usage}] if wants_usage else []), "[DONE]"]


def embeddings(request, size):
    data = [{"object": "embedding", "index": 0, "embedding": [0.25] * 1536}]
    usage = {"prompt_tokens": size, "total_tokens": size}
    return {"object": "list", "model": request["model"], "data": data, "usage": usage}


def responses(request, size):
    assert "stream_options" not in request
    usage = {"input_tokens": size, "output_tokens": 9, "total_tokens": size + 9}
    part = {"type": "output_text", "text": TEXT, "annotations": []}
    output = [{"type": "message", "id": "m", "role": "assistant", "status": "completed", "content": [part]}]
    response = {"id": "r", "object": "response", "model": request["model"], "output": output, "usage": usage}
    if not request.get("stream"):
        return response
    return [
        {"type": "response.created", "response": response | {"output": [], "usage": None}},
        *({"type": "response.output_text.delta", "delta": word} for word in WORDS),
        {"type": "response.completed", "response": response},
    ]


def messages(request, size):
    usage = {"input_tokens": size, "cache_creation_input_tokens": 11, "cache_read_input_tokens": 300}
    message = {"id": "m", "type": "message", "role": "assistant", "model": request["model"]}
    if not request.get("stream"):
        return message | {"content": [{"type": "text", "text": TEXT}], "usage": usage | {"output_tokens": 12}}
    deltas = [{"type": "text_delta", "text": word} for word in WORDS]
    return [
        {"type": "message_start", "message": message | {"content": [], "usage": usage | {"output_tokens": 1}}},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        {"type": "ping"},
        *({"type": "content_block_delta", "index": 0, "delta": delta} for delta in deltas),
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {}, "usage": {"output_tokens": 5}},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": 12}},
        {"type": "message_stop"},
    ]


APIS = {
    "/v1/chat/completions": chat,
    "/v1/embeddings": embeddings,
    "/v1/responses": responses,
    "/v1/messages": messages,
}


def encode_event(event):
    if isinstance(event, str):
        return f"data: {event}\n\n".encode()
    name = f"event: {event['type']}\n" if "type" in event else ""
    return f"{name}data: {json.dumps(event, ensure_ascii=False)}\n\n".encode()


class Provider(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.read_body())
        answer = APIS[self.path](request, len(json.dumps(request.get("messages") or request["input"])))
        is_stream = isinstance(answer, list)
        self.send_response(200)
        self.send_header("content-type", "text/event-stream; charset=utf-8" if is_stream else "application/json")
        self.send_header("connection", "close")
        self.end_headers()
        for piece in map(encode_event, answer) if is_stream else [json.dumps(answer).encode()]:
            self.wfile.write(piece)
            if request["model"] == "endless":
                return self.repeat(piece)

    def repeat(self, piece):
        """For ten seconds, unless the proxy hangs up."""
        with suppress(ConnectionError):
            for _ in range(200):
                time.sleep(0.05)
                self.wfile.write(piece)

    def read_body(self):
        if "content-length" in self.headers:
            return self.rfile.read(int(self.headers["content-length"]))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    def log_message(self, *_):
        pass
