"""The vendors' own SDKs, through the plain config, the module and Istio's. The meter must agree with them."""

from itertools import product

import anthropic
import httpx2
import openai
import pytest

from caller import Caller
from provider import TEXT
from test_istio import through

OVER_GRPC = ["models", "gateway", "sidecar"]
everywhere = through(*OVER_GRPC, "models-module")
streamed_or_not = pytest.mark.parametrize("stream", [False, True])
QUESTION = [{"role": "user", "content": "Say hello"}]


def client_options(caller, sdk, path):
    http_client = caller.host.enter_context(sdk.DefaultHttpxClient(trust_env=False))
    base_url = f"http://127.0.0.1:{caller.port}{path}"
    return {"base_url": base_url, "api_key": caller.key, "max_retries": 0, "timeout": 20, "http_client": http_client}


def openai_client(caller):
    return openai.OpenAI(**client_options(caller, openai, "/v1"))


def anthropic_client(caller):
    return anthropic.Anthropic(**client_options(caller, anthropic, ""))


def metered(caller, requests=1):
    caller.statuses(requests)
    days = caller.admin(f"{caller.workspace}/usage/meters")["items"]
    assert sum(day["estimated"] for day in days) == 0
    return sum(day["quantity"] for day in days)


@everywhere
def test_a_chat_is_charged_the_same_streamed_or_not_and_usage_comes_only_if_asked_for(mesh):
    caller = Caller(mesh)
    create = openai_client(caller).chat.completions.create
    # Longer than any buffer on the way.
    request = {"model": "small", "messages": [{"role": "user", "content": "é" * 700_000}]}
    whole = create(**request)
    asked = list(create(**request, stream=True, stream_options={"include_usage": True}))
    unasked = list(create(**request, stream=True))

    assert whole.choices[0].message.content == TEXT
    assert asked[-1].usage == whole.usage
    assert "".join(chunk.choices[0].delta.content for chunk in unasked) == TEXT
    assert not any(chunk.usage for chunk in unasked)
    assert metered(caller, 3) == 3 * whole.usage.total_tokens


@through("models")
def test_embeddings(mesh):
    caller = Caller(mesh)
    answer = openai_client(caller).embeddings.create(model="small", input="Say hello", encoding_format="float")
    assert metered(caller) == answer.usage.total_tokens


@through("models")
@streamed_or_not
def test_the_responses_api(mesh, stream):
    caller = Caller(mesh)
    answer = openai_client(caller).responses.create(model="small", input="Say hello", stream=stream)
    response = list(answer)[-1].response if stream else answer
    assert response.output_text == TEXT
    assert metered(caller) == response.usage.total_tokens


@pytest.mark.parametrize(
    ("mesh", "stream"), [*product(OVER_GRPC, [False, True]), ("models-module", True)], indirect=["mesh"]
)
def test_an_anthropic_message_is_weighed_by_its_model(mesh, stream):
    caller = Caller(mesh)
    messages = anthropic_client(caller).messages
    request = {"model": "large-1", "max_tokens": 99, "messages": QUESTION}
    if stream:
        with messages.stream(**request) as events:
            message = events.get_final_message()
    else:
        message = messages.create(**request)
    usage = message.usage
    assert message.content[0].text == TEXT
    uncached = usage.input_tokens + usage.cache_creation_input_tokens
    assert metered(caller) == 15 * uncached + 2 * usage.cache_read_input_tokens + 75 * usage.output_tokens


@through(*OVER_GRPC)
def test_a_spent_balance_is_a_402_that_the_sdk_reports(mesh):
    caller = Caller(mesh)
    caller.admin(f"{caller.workspace}/credits", {"amount": 10, "meter": "tokens", "idempotency_key": "first"})
    create = openai_client(caller).chat.completions.create
    used = create(model="small", messages=QUESTION).usage.total_tokens
    with pytest.raises(openai.APIStatusError) as caught:
        create(model="small", messages=QUESTION)
    assert (caught.value.status_code, caught.value.code) == (402, "credits_exhausted")
    assert metered(caller, 2) == used
    assert caller.admin(f"{caller.workspace}/credits")["items"][0]["balance"] == 10 - used


@through("models-module")
def test_the_module_ends_a_chat_with_its_key_and_charges_the_reserve(mesh):
    caller = Caller(mesh)
    create = openai_client(caller).chat.completions.create
    chunks = create(model="endless", messages=QUESTION, stream=True)
    next(chunks)
    caller.revoke()
    with pytest.raises((openai.APIConnectionError, httpx2.TransportError)):
        list(chunks)
    with pytest.raises(openai.AuthenticationError) as caught:
        create(model="small", messages=QUESTION)
    assert caught.value.code == "key_revoked"
    assert caller.statuses(2) == {"200": 1, "401": 1}
    [day] = caller.admin(f"{caller.workspace}/usage/meters")["items"]
    assert (day["quantity"], day["estimated"]) == (4000, 4000)


@through("base")
def test_the_base_refuses_what_it_cannot_meter(mesh):
    with pytest.raises(openai.APIStatusError) as caught:
        openai_client(Caller(mesh)).chat.completions.create(model="small", messages=QUESTION)
    assert (caught.value.status_code, caught.value.code) == (503, "metering_not_wired")
