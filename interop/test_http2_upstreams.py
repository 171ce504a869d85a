"""Shared connections to HTTP/2 upstreams that stall, refuse or die: h2, Node and nginx."""

import contextlib
import getpass
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from conftest import BINARY, HERE, eventually, free_port, lag, serving
from h2.errors import ErrorCodes
from h2.events import StreamReset
from h2_peer import Client, Server, respond
from hyperframe.frame import DataFrame, GoAwayFrame

GRPC = ("content-type", "application/grpc")


@pytest.fixture
def proxy_to(keyward):
    """Starts Keyward with one thread, so that it has a single connection pool."""

    def start(url, **keys):
        proxy = keyward(api={"upstream": url, "http": 2, **keys})
        proxy.configure(threads=1)
        subprocess.run([BINARY, "-c", proxy.config, "reload"], check=True, capture_output=True)
        proxy.headers = {"auth-token": proxy.token()}
        return proxy

    return start


def only_ok(peer, stream, head):
    """Answers requests for /ok, and leaves all other requests open."""
    if head[":path"] == "/ok":
        respond(peer, stream, b"ok")


def only_echo(peer, stream, head):
    """Echoes uploads to /echo, and ignores all others. Never enlarges the connection's window."""
    if head[":path"] == "/echo":
        respond(peer, stream, peer.body(stream))


@pytest.mark.parametrize(("allowed", "connections"), [(100, 1), (25, 4)])
def test_calls_share_connections_and_a_cancel_closes_none(proxy_to, stack, allowed, connections):
    upstream = Server(stack, only_ok, allowed)
    client = Client(proxy_to(upstream.url))
    # The h2 package sends its stream limit in a second SETTINGS frame. Make one call first, so that
    # Keyward knows the limit.
    assert client.body(client.ask("GET /api/ok")) == b"ok"
    streams = [client.ask("GET /api/open") for _ in range(100)]
    client.flush()
    eventually(lambda: upstream.requests() == 101)
    for stream in streams:
        client.reset_stream(stream, ErrorCodes.CANCEL)
    client.flush()
    eventually(lambda: sum(len(peer.seen(StreamReset)) for peer in upstream.peers) == 100)
    assert client.body(client.ask("GET /api/ok")) == b"ok"
    assert len(upstream.peers) == connections


def test_calls_that_start_together_wait_for_one_connection(proxy_to, stack):
    upstream = Server(stack, only_ok)
    client = Client(proxy_to(upstream.url))
    streams = [client.ask("GET /api/ok") for _ in range(100)]
    assert {client.body(stream) for stream in streams} == {b"ok"}
    assert len(upstream.peers) == 1


@pytest.mark.parametrize(("frames", "size"), [(40_000, 18), (400_000, 1)])
def test_short_frames_wait_for_a_client_that_is_not_reading(proxy_to, stack, frames, size):
    sent = []

    def answer(peer, stream, _):
        peer.send_headers(stream, [(":status", "200")])
        peer.flush()
        peer.tcp.sendall(DataFrame(stream, b"x" * size).serialize() * frames)
        peer.end_stream(stream)
        peer.flush()
        sent.append(stream)

    client = Client(proxy_to(Server(stack, answer).url))
    streams = [client.ask("GET /api") for _ in range(3)]
    client.flush()
    eventually(lambda: len(sent) == 3)
    client.open_windows(1 << 30)
    assert [len(client.body(stream)) for stream in streams] == [frames * size] * 3


def test_stalled_downloads_hold_up_no_other(proxy_to, stack):
    def answer(peer, stream, head):
        only_ok(peer, stream, head)
        if head[":path"] == "/large":
            peer.send_headers(stream, [(":status", "200")])
            peer.send_all(stream, bytes(1 << 20), end=False)

    upstream = Server(stack, answer)
    proxy = proxy_to(upstream.url)
    stalled = Client(proxy)
    for _ in range(20):
        stalled.ask("GET /api/large")
    stalled.flush()
    eventually(lambda: upstream.requests() == 20)
    assert requests.get(f"{proxy.url}/api/ok", headers=proxy.headers, timeout=20).text == "ok"
    assert len(upstream.peers) == 1


@pytest.mark.parametrize("length", [[("content-length", "200000")], []])
def test_an_upload_that_is_not_read_holds_up_no_other(proxy_to, stack, length):
    upstream = Server(stack, only_echo)
    proxy = proxy_to(upstream.url)
    stalled = Client(proxy)
    stalled.send_all(stalled.ask("PUT /api/unread", *length, end=False), bytes(200_000))
    eventually(lambda: upstream.peers and upstream.peers[0].inbound_flow_control_window == 0)
    answer = requests.put(f"{proxy.url}/api/echo", b"hi", headers=proxy.headers, timeout=20)
    assert answer.text == "hi"


def test_small_uploads_that_use_up_the_window_hold_up_no_later_call(proxy_to, stack):
    upstream = Server(stack, only_echo)
    proxy = proxy_to(upstream.url)
    stalled = Client(proxy)
    for _ in range(2):
        stalled.send_all(stalled.ask("PUT /api/unread", end=False), bytes(40_000))

    def is_echoed():
        with contextlib.suppress(requests.Timeout):
            return requests.put(f"{proxy.url}/api/echo", b"hi", headers=proxy.headers, timeout=1).ok

    eventually(lambda: upstream.peers and upstream.peers[0].inbound_flow_control_window == 0)
    eventually(is_echoed, seconds=10)


@pytest.mark.parametrize("fault", ["HTTP_1_1_REQUIRED", "a bad frame"])
def test_only_the_call_that_http2_failed_changes_version(proxy_to, stack, fault):
    def answer(peer, stream, head):
        only_ok(peer, stream, head)
        if head[":path"] != "/ok" and fault == "a bad frame":
            peer.tcp.sendall(b"\0\0\1\0\0\0\0\0\0x")  # DATA on stream 0
        elif head[":path"] != "/ok":
            peer.reset_stream(stream, ErrorCodes.HTTP_1_1_REQUIRED)

    client = Client(proxy_to(Server(stack, answer).url, http="auto"))
    for path, body in [("ok", b"ok"), ("odd", b"http/1.1"), ("ok", b"ok")]:
        assert client.body(client.ask(f"GET /api/{path}", GRPC)) == body


@pytest.mark.parametrize(
    ("size", "code"), [(1000, 11), (1000, 0), (100_000, 0), (1_500_000, 0), (20_000_000, 0)]
)
def test_a_post_that_a_goaway_refused_is_sent_again(proxy_to, stack, size, code):
    def answer(peer, stream, _):
        if peer is upstream.peers[0]:
            peer.flush()
            lag(0.3)
            peer.tcp.sendall(GoAwayFrame(0, last_stream_id=0, error_code=code).serialize())
        else:
            peer.open_windows(1 << 30)
            respond(peer, stream, str(len(peer.body(stream))).encode())

    upstream = Server(stack, answer)
    proxy = proxy_to(upstream.url)
    answer = requests.post(f"{proxy.url}/api", bytes(size), headers=proxy.headers, timeout=20)
    assert answer.text == str(size)


@pytest.mark.parametrize("code", [None, 0, 2])
def test_a_post_that_the_upstream_may_have_acted_on_is_not_sent_again(proxy_to, stack, code):
    def answer(peer, stream, _):
        if code is not None:
            peer.tcp.sendall(GoAwayFrame(0, last_stream_id=stream, error_code=code).serialize())
        peer.tcp.shutdown(socket.SHUT_RDWR)

    upstream = Server(stack, answer)
    proxy = proxy_to(upstream.url)
    assert requests.post(f"{proxy.url}/api", b"pay", headers=proxy.headers).status_code == 502
    assert upstream.requests() == 1


def test_a_server_that_chooses_http2_and_does_not_speak_it_is_served(keyward, certificate, secure):
    url = secure(certificate("own", "localhost"), lambda tls: tls.set_alpn_protocols(["h2"]))
    client = Client(keyward(api={"upstream": url, "ca": "own.pem"}))
    streams = [client.ask("GET /api") for _ in range(4)]
    assert {client.body(stream) for stream in streams} == {b"ok"}


def test_an_interim_response_reaches_an_http1_client(proxy_to, stack):
    def answer(peer, stream, _):
        peer.send_headers(stream, [(":status", "103")])
        respond(peer, stream, b"ok")

    proxy = proxy_to(Server(stack, answer).url)
    curl = ["curl", "-si", "-H", f"auth-token: {proxy.token()}", f"{proxy.url}/api"]
    lines = subprocess.check_output(curl, text=True).splitlines()
    assert [line.split()[1] for line in lines if line.startswith("HTTP/")] == ["103", "200"]


def test_a_connection_on_which_a_call_timed_out_takes_no_more(proxy_to, stack):
    def answer(peer, stream, head):
        if peer is not upstream.peers[0]:
            only_ok(peer, stream, head)

    upstream = Server(stack, answer)
    client = Client(proxy_to(upstream.url, timeouts={"read": "500ms"}))
    assert [client.status(client.ask("GET /api/ok")) for _ in range(2)] == [504, 200]


def test_a_silent_connection_takes_no_more_once_a_client_has_given_up(proxy_to, stack):
    def answer(peer, stream, head):
        if peer is not upstream.peers[0]:
            only_ok(peer, stream, head)

    upstream = Server(stack, answer)
    client = Client(proxy_to(upstream.url))
    # The connection is not silent during the first call, because its SETTINGS are still being
    # acknowledged. Only the second call is met with silence.
    for wait in (0, 2.2):
        stream = client.ask("GET /api/ok")
        client.flush()
        lag(0.5 + wait)
        client.reset_stream(stream, ErrorCodes.CANCEL)
    client.flush()
    eventually(lambda: len(upstream.peers[0].seen(StreamReset)) == 2)
    assert client.body(client.ask("GET /api/ok")) == b"ok"


def test_one_lost_connection_does_not_take_its_upstream_out(proxy_to, stack):
    upstream = Server(stack, only_ok)
    proxy = proxy_to(upstream.url)
    client = Client(proxy)
    streams = [client.ask("POST /api/open") for _ in range(10)]
    client.flush()
    eventually(lambda: upstream.requests() == 10)
    upstream.peers[0].tcp.shutdown(socket.SHUT_RDWR)
    assert {client.status(stream) for stream in streams} == {502}
    assert proxy.metric("upstream_up") == 1


def test_node_dies_under_some_streams_and_is_cancelled_under_others(proxy_to, stack):
    port = free_port()
    stack.enter_context(serving(["node", HERE / "upstreams/http2.mjs", str(port)], port))
    client = Client(proxy_to(f"http://127.0.0.1:{port}"))
    # Node closes a connection after about 1,000 resets. This stream must survive 1,200 cancelled
    # calls.
    survivor = client.ask("GET /api/until-told")
    for _ in range(24):
        streams = [client.ask("GET /api/open") for _ in range(50)]
        for stream in streams:
            assert client.status(stream) == 200
            client.reset_stream(stream, ErrorCodes.CANCEL)
    assert client.body(client.ask("GET /api/tell")) == client.body(survivor) == b"told"
    stream = client.ask("GET /api/open")
    assert client.status(stream) == 200
    client.ask("POST /api/exit")
    assert client.wait(StreamReset, stream).error_code == ErrorCodes.INTERNAL_ERROR


def test_nginx_loses_no_post_to_its_goaways_or_to_a_long_header(proxy_to, stack, tmp_path):
    port = free_port()
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (tmp_path / "nginx.conf").write_text(
        f"""load_module /usr/lib/nginx/modules/ngx_http_echo_module.so;
        daemon off; user {getpass.getuser()}; pid {tmp_path}/pid; events {{}}
        http {{ {"".join(f"{kind}_temp_path {tmp_path};" for kind in kinds)} access_log off;
            server {{
                listen 127.0.0.1:{port} http2; keepalive_requests 100;
                location / {{ echo_read_request_body; echo_sleep 0.01; echo -n $request_body; }}
            }}
        }}"""
    )
    nginx = ["/usr/sbin/nginx", "-e", "/dev/null", "-c", tmp_path / "nginx.conf"]
    stack.enter_context(serving(nginx, port))
    proxy = proxy_to(f"http://127.0.0.1:{port}", health={"failures": 1000})

    def post(number):
        headers = proxy.headers | ({} if number % 50 else {"x-long": "~" * 20_000})
        answer = requests.post(f"{proxy.url}/api", str(number), headers=headers, timeout=20)
        return answer.text == str(number) if number % 50 else not answer.ok

    with ThreadPoolExecutor(16) as pool:
        assert all(pool.map(post, range(600)))
