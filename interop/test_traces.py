"""Sends spans through a real collector (Rotel), and decodes them with OpenTelemetry's types."""

import gzip
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import pytest
import requests
from conftest import BINARY, PASSWORD, Keyward, eventually, free_port, serving
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import (
    ExportTraceServiceRequest,
    ExportTraceServiceResponse,
)

TRACE, SPAN = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"


@pytest.fixture
def collector(stack, server):
    """Starts the collector. Returns its URL and a list that receives the spans it exports."""
    spans, port = [], free_port()

    def receive(request, body):
        is_packed = request.headers["Content-Encoding"] == "gzip"
        export = ExportTraceServiceRequest.FromString(gzip.decompress(body) if is_packed else body)
        for resource in export.resource_spans:
            assert attributes(resource.resource)["service.name"] == "keyward"
            spans.extend(span for scope in resource.scope_spans for span in scope.spans)
        return 200, "application/x-protobuf", b""

    command = [Path(find_spec("rotel").origin).with_name("rotel-agent"), "start"]
    command += [f"--otlp-http-endpoint=127.0.0.1:{port}"]
    command += [f"--otlp-grpc-endpoint=127.0.0.1:{free_port()}", "--otlp-exporter-protocol=http"]
    stack.enter_context(serving([*command, f"--otlp-exporter-endpoint={server(receive)}"], port))
    return f"http://127.0.0.1:{port}", spans


def attributes(span):
    return {pair.key: pair.value.string_value or pair.value.int_value for pair in span.attributes}


def start(stack, folder, tracing, env=None, **routes):
    proxy = Keyward(folder, routes)
    proxy.configure(tracing=tracing)
    stack.enter_context(serving([BINARY, "run", "-c", proxy.config], proxy.port, env))
    return proxy, {"auth-token": proxy.grant("--key")["access_token"]}


def test_a_request_and_each_attempt_have_a_span_with_no_secret(stack, tmp_path, httpbin, collector):
    url, spans = collector
    credential = {"query": {"name": "key", "value": PASSWORD}}
    route = {"upstream": ["http://127.0.0.1:1", httpbin], "credential": credential}
    proxy, auth = start(stack, tmp_path, url, bin=route)
    context = {"traceparent": f"00-{TRACE}-{SPAN}-01", "tracestate": "a=1"}
    sent = requests.get(f"{proxy.url}/bin/get?q=private", headers=auth | context).json()["headers"]
    eventually(lambda: len(spans) == 3)
    request, failed, answered = spans
    assert {span.trace_id.hex() for span in spans} == {TRACE}
    assert (request.name, request.parent_span_id.hex()) == ("GET /bin", SPAN)
    assert [span.kind for span in spans] == [2, 3, 3]
    assert [span.status.code for span in spans] == [0, 2, 0]
    assert failed.parent_span_id == answered.parent_span_id == request.span_id
    assert sent["Traceparent"] == f"00-{TRACE}-{answered.span_id.hex()}-01"
    assert sent["Tracestate"] == "a=1"
    assert failed.end_time_unix_nano <= answered.start_time_unix_nano < request.end_time_unix_nano
    expected = {"http.request.method": "GET", "url.path": "/bin/get", "http.route": "/bin"}
    expected |= {"http.response.status_code": 200, "keyward.client": "interop"}
    assert expected.items() <= attributes(request).items()
    assert attributes(failed)["error.type"] == "upstream_unreachable"
    assert attributes(answered)["http.request.resend_count"] == 1

    grant = proxy.grant()
    requests.post(grant["url"])
    requests.get(f"{proxy.url}/bin/{auth['auth-token']}", headers=auth)
    eventually(lambda: len(spans) == 5)
    for secret in ("private", "s3cret", grant["secret"][4:], auth["auth-token"][3:]):
        assert secret not in str(spans)


def test_sampling_and_a_route_that_forwards_nothing(stack, tmp_path, httpbin, collector):
    url, spans = collector
    routes = {"own": {"upstream": httpbin}, "third": {"upstream": httpbin, "forwarded": False}}
    proxy, auth = start(stack, tmp_path, {"endpoint": url, "sample": 0}, **routes)

    def sent(route, context):
        return requests.get(f"{proxy.url}/{route}/get", headers=auth | context).json()["headers"]

    restarted = sent("own", {"traceparent": "nonsense", "tracestate": "a=1"})
    assert restarted["Traceparent"].endswith("-00") and "Tracestate" not in restarted
    hidden = sent("third", {"traceparent": f"00-{TRACE}-{SPAN}-01", "tracestate": "a=1"})
    assert not {"Traceparent", "Tracestate"} & hidden.keys()
    eventually(lambda: len(spans) >= 2)
    assert [span.trace_id.hex() for span in spans] == [TRACE] * 2


def test_a_collector_that_hangs_costs_only_spans(stack, tmp_path):
    deaf = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
    proxy, auth = start(stack, tmp_path, url, bin={"upstream": "http://127.0.0.1:1"})

    def statuses(_):
        with requests.Session() as client:
            return {client.get(f"{proxy.url}/bin", headers=auth).status_code for _ in range(1300)}

    assert list(ThreadPoolExecutor().map(statuses, range(4))) == [{502}] * 4
    assert proxy.metric("spans_dropped_total") > 0


def test_the_collector_and_the_environment_are_obeyed(stack, tmp_path, httpbin, server):
    exports = []

    def receive(request, body):
        exports.append((time.monotonic(), ExportTraceServiceRequest.FromString(body)))
        if len(exports) == 1:
            request.extra_headers = {"Retry-After": "3"}
            return 429, "text/plain", b""
        partial = ExportTraceServiceResponse(partial_success={"rejected_spans": 1})
        return 200, "application/x-protobuf", partial.SerializeToString()

    env = {"OTEL_SERVICE_NAME": "edge", "OTEL_RESOURCE_ATTRIBUTES": "service.name=x, team=a%2Cb"}
    proxy, auth = start(stack, tmp_path, server(receive), env, bin={"upstream": httpbin})
    context = {"traceparent": f"00-{TRACE}-{SPAN}-83"}
    requests.request("PROPFIND", f"{proxy.url}/bin/get", headers=auth | context)
    eventually(lambda: proxy.metric("spans_dropped_total") == 1)
    (refused_at, refused), (accepted_at, accepted) = exports
    assert accepted_at - refused_at >= 3 and refused == accepted

    [resource] = accepted.resource_spans
    assert {"service.name": "edge", "team": "a,b"}.items() <= attributes(resource.resource).items()
    spans = resource.scope_spans[0].spans
    assert [(span.name, span.flags) for span in spans] == [("HTTP /bin", 0x303), ("HTTP", 0x103)]
    assert {attributes(span)["http.request.method_original"] for span in spans} == {"PROPFIND"}
    sent = requests.get(f"{proxy.url}/bin/get", headers=auth | context).json()["headers"]
    assert sent["Traceparent"].endswith("-03")
