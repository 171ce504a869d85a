"""Mocks of vendors' APIs. Each mock checks its vendor's login and uses its response format."""

import gzip
import json
import time
from collections.abc import Iterable, Iterator
from typing import Any

from flask import Flask, Response, abort, jsonify, request

app = Flask(__name__)
Json = dict[str, Any]
WORDS = ["one ", "two ", "three"]


def require(header: str, start: str = "") -> None:
    if request.headers.get(header) != start + "s3cret~Pass>word?" or "kw_" in str(request.headers):
        abort(401)


def stream(events: Iterable[Json], named: bool = False, last: str = "") -> Response:
    def lines() -> Iterator[str]:
        for event in events:
            name = f"event: {event['type']}\n" if named else ""
            yield f"{name}data: {json.dumps(event)}\n\n"
            time.sleep(0.02)
        yield last

    return Response(lines(), mimetype="text/event-stream")


@app.after_request
def compress(response: Response) -> Response:
    if response.is_json and "gzip" in request.headers.get("Accept-Encoding", ""):
        response.set_data(gzip.compress(response.get_data()))
        response.headers["Content-Encoding"] = "gzip"
    return response


def completion() -> Response:
    asked = request.get_json()
    common = {"id": "c1", "created": 1, "model": asked["model"]}
    usage = {"prompt_tokens": 20, "completion_tokens": 3, "total_tokens": 23}
    usage_fields: Json = {"usage": {**usage, "prompt_tokens_details": {"cached_tokens": 8}}}
    if not asked.get("stream"):
        message = {"role": "assistant", "content": "".join(WORDS)}
        choices = [{"index": 0, "message": message, "finish_reason": "stop"}]
        return jsonify(**common, **usage_fields, object="chat.completion", choices=choices)
    common["object"] = "chat.completion.chunk"
    chunks = [{**common, "choices": [{"index": 0, "delta": {"content": w}}]} for w in WORDS]
    if asked.get("stream_options", {}).get("include_usage"):
        chunks = [{**chunk, "usage": None} for chunk in chunks]
        chunks.append({**common, **usage_fields, "choices": []})
    return stream(chunks, last="data: [DONE]\n\n")


@app.post("/v1/chat/completions")
def openai_chat() -> Response:
    require("Authorization", "Bearer ")
    return completion()


@app.post("/v1/responses")
def openai_response() -> Response:
    require("Authorization", "Bearer ")
    asked = request.get_json()
    begun = {"id": "r1", "object": "response", "model": asked["model"], "output": [], "usage": None}
    usage = {"input_tokens": 30, "output_tokens": 4, "total_tokens": 34}
    done = {**begun, "usage": {**usage, "input_tokens_details": {"cached_tokens": 10}}}
    if not asked.get("stream"):
        return jsonify(done)
    events = [("response.created", begun), ("response.completed", done)]
    return stream(({"type": name, "response": state} for name, state in events), named=True)


@app.post("/openai/deployments/<_>/chat/completions")
def azure_chat(_: str) -> Response:
    require("api-key")
    return completion()


@app.post("/v1/messages")
def anthropic_message() -> Response:
    require("x-api-key")
    asked = request.get_json()
    usage = {"input_tokens": 12, "cache_creation_input_tokens": 5, "cache_read_input_tokens": 7}
    message = {"id": "m1", "type": "message", "role": "assistant", "model": asked["model"]}
    if not asked.get("stream"):
        content = [{"type": "text", "text": "".join(WORDS)}]
        return jsonify(**message, content=content, usage={**usage, "output_tokens": 3})
    begun = {**message, "content": [], "usage": {**usage, "output_tokens": 1}}
    deltas = [{"type": "text_delta", "text": word} for word in WORDS]
    last = {"output_tokens": 3, "input_tokens": None}
    events: list[Json] = [
        {"type": "message_start", "message": begun},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        *({"type": "content_block_delta", "index": 0, "delta": delta} for delta in deltas),
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": last},
        {"type": "message_stop"},
    ]
    return stream(events, named=True)


@app.post("/v1/models/<call>")
@app.post("/v1beta/models/<call>")
def gemini_content(call: str) -> Response:
    require("x-goog-api-key")

    def piece(text: str, count: int) -> Json:
        usage = {"promptTokenCount": 9, "cachedContentTokenCount": 4, "thoughtsTokenCount": 2}
        return {
            "candidates": [{"content": {"role": "model", "parts": [{"text": text}]}}],
            "usageMetadata": {
                **usage,
                "candidatesTokenCount": count,
                "totalTokenCount": 11 + count,
            },
        }

    if call.endswith(":generateContent"):
        return jsonify(piece("".join(WORDS), 3))
    return stream([piece(word, count) for count, word in enumerate(WORDS, 1)])


def pages(url: str) -> Response:
    page = int(request.args.get("page", 1))
    response = jsonify([{"id": n, "iid": n, "number": n} for n in (2 * page - 1, 2 * page)])
    if page < 3:
        response.headers["Link"] = f'<{url}?page={page + 1}>; rel="next"'
    return response


@app.get("/repos/acme/app")
def github_repository() -> Response:
    require("Authorization", "Bearer ")
    return jsonify(full_name="acme/app", url=request.base_url)


@app.get("/repos/acme/app/issues")
def github_issues() -> Response:
    require("Authorization", "Bearer ")
    # GitHub's paging links name the repository by its id.
    return pages(f"{request.host_url}repositories/7/issues")


@app.get("/api/v4/projects/42")
@app.get("/api/v4/projects/42/issues")
def gitlab_project() -> Response:
    require("Private-Token")
    return pages(request.base_url) if request.path.endswith("issues") else jsonify(id=42)


@app.get("/v1/books/_doc/1")
def elasticsearch_document() -> Response:
    if not request.authorization or request.authorization.username != "svc":
        abort(401)
    response = jsonify(found=True, _source={"title": "Emma"})
    response.headers["X-Elastic-Product"] = "Elasticsearch"
    return response
