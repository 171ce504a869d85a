"""Runs OpenAI's and Anthropic's SDKs, for Python and Node, against a budget."""

import json
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import anthropic
import openai
import pytest
from conftest import HERE, eventually

# The first and the last event of each vendor's stream. A whole call costs 0.303.
EVENTS = {
    "/chat/completions": [
        {"choices": [{"index": 0, "delta": {"content": "one"}}]},
        {"choices": [], "usage": {"prompt_tokens": 1000, "completion_tokens": 20000}},
    ],
    "/v1/messages": [
        {"type": "message_start", "message": {"usage": {"input_tokens": 1000, "output_tokens": 1}}},
        {"type": "message_delta", "delta": {}, "usage": {"output_tokens": 20000}},
    ],
}


class Model(BaseHTTPRequestHandler):
    """The model `parallel` answers only once ten calls are open. `stop` waits to be cancelled."""

    def do_POST(self):
        model = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["model"]
        first, last = (
            (f"event: {event['type']}\n" if "type" in event else "")
            + f"data: {json.dumps(event)}\n\n"
            for event in EVENTS[self.path]
        )
        self.wfile.write(
            f"HTTP/1.0 200 OK\r\nContent-Type: text/event-stream\r\n\r\n{first}".encode()
        )
        if model == "stop":
            self.rfile.read()
            self.server.cancelled.set()
            return
        if model == "parallel":
            self.server.ten_calls.wait(60)
        self.wfile.write(last.encode())


class ModelServer(ThreadingHTTPServer):
    request_queue_size = 64


def python_client(vendor, url, key, action):
    if vendor == "openai":
        api = openai.OpenAI(base_url=url, api_key=key).chat.completions
    else:
        api = anthropic.Anthropic(base_url=url, api_key=key).messages
    messages = [{"role": "user", "content": 'Read "https://example.com".'}]

    def call(_):
        with api.create(model=action, messages=messages, max_tokens=4000, stream=True) as stream:
            for _event in stream:
                if action == "stop":
                    break

    try:
        with ThreadPoolExecutor(10) as pool:
            list(pool.map(call, range(10 if action == "parallel" else 1)))
    except (openai.APIError, anthropic.APIError) as error:
        return str(error)
    return ""


def node_client(*arguments):
    return subprocess.check_output(
        ["node", HERE / "budget_client.mjs", *arguments], text=True, timeout=60
    )


@pytest.mark.parametrize("client", [python_client, node_client])
@pytest.mark.parametrize("vendor", ["openai", "anthropic"])
def test_stop_parallel_calls_and_a_spent_budget(keyward, stack, vendor, client):
    model = stack.enter_context(ModelServer(("127.0.0.1", 0), Model))
    model.cancelled, model.ten_calls = threading.Event(), threading.Barrier(10)
    threading.Thread(target=model.serve_forever, daemon=True).start()
    stack.callback(model.shutdown)
    prices = {"*": {"input": 3, "output": 15}}
    upstream = f"http://127.0.0.1:{model.server_port}"
    proxy = keyward(llm={"upstream": upstream, "meter": vendor, "prices": prices})
    login = [vendor, f"{proxy.url}/llm", proxy.token("--spend=1/month")]

    assert client(*login, "stop") == ""
    assert model.cancelled.wait(60)
    assert client(*login, "parallel") == ""
    assert "spend limit of 1/month is used up. It resets at 20" in client(*login, "once")
    [row] = eventually(lambda: [row for row in proxy.json("usage") if row["refused"]])
    assert (row["calls"], row["refused"], row["estimated"]) == (11, 1, 1)
    assert 3.03 < row["spend"] < 3.1
