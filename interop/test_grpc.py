"""Tests gRPC with grpcio as both client and server. The messages are raw bytes."""

import queue
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from conftest import AUTHORIZATION, lag


def unary(request, context):
    if dict(context.invocation_metadata())["authorization"] != AUTHORIZATION:
        context.abort(grpc.StatusCode.UNAUTHENTICATED, "no")
    if request == b"missing":
        context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")
    context.set_trailing_metadata([("cost", "3")])
    return request


def slow(request, _):
    for piece in request.split():
        lag(1.5)
        yield piece


METHODS = {
    "Unary": grpc.unary_unary_rpc_method_handler(unary),
    "Slow": grpc.unary_stream_rpc_method_handler(slow),
    "Join": grpc.stream_unary_rpc_method_handler(lambda requests, _: b"".join(requests)),
    "Echo": grpc.stream_stream_rpc_method_handler(lambda requests, _: requests),
}


@pytest.fixture
def service(stack, keyward):
    server = grpc.server(ThreadPoolExecutor(4))
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("api", METHODS)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    stack.callback(server.stop, None)
    proxy = keyward(api={"upstream": f"http://127.0.0.1:{port}/api", "timeouts": {"read": "500ms"}})
    return proxy, stack.enter_context(grpc.insecure_channel(f"127.0.0.1:{proxy.port}"))


def test_all_four_kinds_of_call(service):
    proxy, channel = service
    options = {"metadata": [("authorization", f"Bearer {proxy.token()}")], "timeout": 30}
    # The last message ends with the password's first characters, so the echo guard scans it twice.
    for message in [b"", bytes(3 << 20), b"s3cret"]:
        answer, call = channel.unary_unary("/api/Unary").with_call(message, **options)
        assert (answer, dict(call.trailing_metadata())["cost"]) == (message, "3")
    assert list(channel.unary_stream("/api/Slow")(b"a b", **options)) == [b"a", b"b"]
    assert channel.stream_unary("/api/Join")(iter([b"a", b"b"]), **options) == b"ab"

    outbox = queue.Queue()
    answers = channel.stream_stream("/api/Echo")(iter(outbox.get, None), **options)
    for message in [b"one", bytes(1 << 20), b"three"]:
        outbox.put(message)
        assert next(answers) == message
    outbox.put(None)
    assert list(answers) == []


def test_a_failure_keeps_its_status_and_a_refusal_gets_one(service):
    proxy, channel = service
    token = [("auth-token", proxy.token("--quota=1/day"))]
    for path, metadata, status, message in [
        ("/api/Unary", token, "NOT_FOUND", "no such thing"),
        ("/api/Unary", token, "RESOURCE_EXHAUSTED", "quota_exceeded: "),
        ("/api/Unary", [], "UNAUTHENTICATED", "missing_token: "),
        ("/other/Unary", token, "UNIMPLEMENTED", "no_route: "),
    ]:
        with pytest.raises(grpc.RpcError) as failure:
            channel.unary_unary(path)(b"missing", metadata=metadata, timeout=30)
        assert failure.value.code().name == status
        assert failure.value.details().startswith(message)
