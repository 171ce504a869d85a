"""HTTP/2 clients that are slow, stall, cancel or flood: h2, Node, nghttp and curl."""

import json
import socket
import subprocess
import threading

import pytest
from conftest import BINARY, HERE, eventually, lag
from h2.errors import ErrorCodes
from h2.events import ConnectionTerminated, DataReceived, PingAckReceived, StreamReset
from h2_peer import Client
from hyperframe.frame import DataFrame

HALF = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nhalf\n\r\n"


@pytest.fixture
def upstream(stack):
    """An HTTP/1 server that sends half a response, and never reads a whole request body.

    At /dies it then closes the connection. At /silent it sends nothing.
    """
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=256))
    stack.callback(listener.shutdown, socket.SHUT_RDWR)

    def serve():
        while True:
            try:
                tcp = stack.enter_context(listener.accept()[0])
                path = tcp.recv(20)
                if b"/silent" not in path:
                    tcp.recv(1 << 16)
                    tcp.sendall(HALF)
                if b"/dies" in path:
                    tcp.close()
            except OSError:
                return

    threading.Thread(target=serve, daemon=True).start()
    return f"http://127.0.0.1:{listener.getsockname()[1]}"


def count_body(_, body):
    return 200, "text/plain", str(len(body)).encode()


def command(proxy, *words):
    subprocess.run([BINARY, "-c", proxy.config, *words], check=True, capture_output=True)


def test_a_response_that_breaks_off_is_an_error_to_node_and_nghttp(keyward, upstream):
    proxy = keyward(api={"upstream": upstream})
    url, token = f"{proxy.url}/api/dies", proxy.token()
    seen = json.loads(subprocess.check_output(["node", HERE / "h2_client.mjs", url, token]))
    assert seen["failed"] and seen["code"] == ErrorCodes.INTERNAL_ERROR
    frames = subprocess.check_output(["nghttp", "-v", "-H", f"auth-token: {token}", url], text=True)
    assert frames.index("half") < frames.index("error_code=INTERNAL_ERROR")


def test_a_stream_that_outlasts_a_drain_ends_with_an_error(keyward, upstream):
    proxy = keyward(api={"upstream": upstream})
    proxy.configure(reload={"drain": "2s"})
    command(proxy, "reload")
    client = Client(proxy)
    stream = client.ask("GET /api/endless")
    client.wait(DataReceived, stream)
    command(proxy, "reload")
    # Read raw bytes, because the h2 package accepts no frame after a GOAWAY.
    frames = b"".join(iter(lambda: client.tcp.recv(1 << 16), b""))
    assert b"\0\0\4\3\0" + stream.to_bytes(4) + ErrorCodes.INTERNAL_ERROR.to_bytes(4) in frames


def test_stalled_uploads_hold_up_no_other(keyward, upstream, server):
    proxy = keyward(api={"upstream": upstream}, ok={"upstream": server(count_body)})
    client = Client(proxy)
    stalled = [client.ask("PUT /api/silent", end=False) for _ in range(6)]
    client.tcp.settimeout(1)
    for stream in stalled:
        with pytest.raises(TimeoutError):
            client.send_all(stream, bytes(64 << 20))
    client.tcp.settimeout(30)
    stream = client.ask("PUT /ok", ("content-length", "2"), end=False)
    client.send_all(stream, b"hi")
    assert client.body(stream) == b"2"


def test_only_a_client_with_a_token_gets_the_large_window(keyward, server):
    proxy = keyward(api={"upstream": server(count_body)})
    for token, status, mebibytes in [("wrong", 401, 2), (None, 200, 50)]:
        client = Client(proxy, token)
        assert client.status(client.ask("GET /api")) == status
        assert client.outbound_flow_control_window == mebibytes << 20


def test_short_frames_wait_for_an_upstream_that_is_not_ready(keyward, server):
    def slowly(request, body):
        lag(1)
        return count_body(request, body)

    # The token endpoint is slow, so Keyward reads no upload until it has the OAuth token.
    issuer = server(lambda *_: lag(5) or (200, "application/json", b'{"access_token":"a"}'))
    oauth = {"oauth2": {"token_url": issuer, "client_id": "a", "client_secret": "b"}}
    client = Client(keyward(api={"upstream": server(slowly), "credential": oauth}))
    size = 100_000
    streams = [client.ask("PUT /api", ("content-length", str(size)), end=False) for _ in range(4)]
    client.flush()
    for stream in streams:
        client.tcp.sendall(DataFrame(stream, b"x").serialize() * size)
        client.end_stream(stream)
    assert [client.body(stream) for stream in streams] == [b"100000"] * 4


def test_a_client_may_cancel_all_of_its_streams_at_once(keyward, upstream, server):
    client = Client(keyward(api={"upstream": upstream}, ok={"upstream": server(count_body)}))
    for _ in range(3):
        for _ in range(client.remote_settings.max_concurrent_streams):
            client.reset_stream(client.ask("GET /api/silent"), ErrorCodes.CANCEL)
        assert client.body(client.ask("GET /ok")) == b"0"
    assert not client.seen(ConnectionTerminated)


@pytest.mark.parametrize("flood", ["resets", "empty frames"])
def test_a_flood_ends_its_connection(keyward, upstream, flood):
    client = Client(keyward(api={"upstream": upstream}))
    stream = client.ask("PUT /api/silent", end=False)
    for _ in range(1000):
        if flood == "resets":
            client.reset_stream(client.ask("GET /api/silent"), ErrorCodes.CANCEL)
        else:
            client.send_data(stream, b"")
    client.ping(b"all sent")
    assert client.wait(ConnectionTerminated).error_code == ErrorCodes.ENHANCE_YOUR_CALM
    assert not client.seen(PingAckReceived) and not client.seen(StreamReset, stream)


def test_a_slow_download_outlasts_a_reload(keyward, server, tmp_path):
    content = bytes(range(256)) * 8192
    asked = threading.Event()
    proxy = keyward(api={"upstream": server(lambda *_: asked.set() or (200, "image/png", content))})
    options = ["--http2-prior-knowledge", "--limit-rate", "150k", "-sSo", tmp_path / "out"]
    header = f"auth-token: {proxy.token()}"
    with subprocess.Popen(["curl", *options, "-H", header, f"{proxy.url}/api"]) as curl:
        eventually(asked.is_set)
        command(proxy, "reload")
    assert curl.returncode == 0 and (tmp_path / "out").read_bytes() == content
