"""Sends seeded random exchanges that vary the HTTP version, body framing and timing.

The client and the upstream use the strict parsers h11 and h2, which reject any framing that the
RFCs forbid. So a stray byte on a pooled connection fails the test.
"""

import random
import socket
import threading
from contextlib import suppress

import h2.config
import h2.connection
import h2.events
import h11
import pytest
import requests
from conftest import eventually, lag
from h2.errors import ErrorCodes
from h2.exceptions import StreamClosedError

SIZES = [0, 0, 1, 4096, 70_000, 300_000]


def pieces(rng, body):
    cuts = sorted(rng.randint(0, len(body)) for _ in range(rng.randint(0, 4)))
    return [body[start:end] for start, end in zip([0, *cuts], [*cuts, len(body)], strict=True)]


def dawdle(rng):
    lag(rng.choice([0, 0, 0, 0.003]))


class Case:
    """One random exchange. The client and the upstream both build it from the seed in the path."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.method = rng.choice(["GET", "HEAD", "DELETE", "POST", "POST", "PUT", "PATCH"])
        self.shape = rng.choice(["none", "length", "open"])
        self.upload = b"" if self.shape == "none" else rng.randbytes(rng.choice(SIZES))
        self.status = rng.choice([200, 200, 200, 201, 204, 304, 404])
        self.has_length = rng.random() < 0.5
        self.answers_first = self.status < 300 and rng.random() < 0.3
        self.content = rng.randbytes(rng.choice(SIZES))
        self.is_bodiless = self.method == "HEAD" or self.status in (204, 304)


class Http1:
    def __init__(self, sock, is_client):
        self.sock, self.is_client = sock, is_client
        self.state = h11.Connection(h11.CLIENT if is_client else h11.SERVER)

    def emit(self, event):
        self.sock.sendall(self.state.send(event))

    def request(self, method, path, headers, length, ends):
        framing = [("Transfer-Encoding", "chunked")] if length is None else length
        headers = [("Host", "keyward"), *headers, *([] if ends else framing)]
        self.emit(h11.Request(method=method, target=path, headers=headers))
        if ends:
            self.end()

    def respond(self, status, headers):
        self.emit(h11.Response(status_code=status, headers=headers))

    def data(self, piece):
        if piece:
            self.emit(h11.Data(data=piece))

    def end(self):
        self.emit(h11.EndOfMessage())

    def event(self):
        while (event := self.state.next_event()) is h11.NEED_DATA:
            self.state.receive_data(self.sock.recv(1 << 16))
        return event

    def head(self):
        event = self.event()
        if isinstance(event, h11.ConnectionClosed):
            return None
        fields = {name.decode(): value.decode() for name, value in event.headers}
        if self.is_client:
            return {":status": str(event.status_code), **fields}
        return {":method": event.method.decode(), ":path": event.target.decode(), **fields}

    def body(self):
        body = bytearray()
        while isinstance(event := self.event(), h11.Data):
            body += event.data
        return bytes(body)

    def again(self):
        if is_reusable := set(self.state.states.values()) == {h11.DONE}:
            self.state.start_next_cycle()
        return is_reusable


class Http2:
    def __init__(self, sock, is_client):
        self.sock, self.events = sock, []
        config = h2.config.H2Configuration(client_side=is_client, header_encoding="latin-1")
        self.state = h2.connection.H2Connection(config)
        self.state.initiate_connection()
        self.flush()

    def flush(self):
        self.sock.sendall(self.state.data_to_send())

    def receive(self):
        if not (data := self.sock.recv(1 << 16)):
            raise EOFError
        for event in self.state.receive_data(data):
            if isinstance(event, h2.events.DataReceived):
                self.state.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            self.events.append(event)
        self.flush()

    def event(self, *kinds):
        while True:
            while not self.events:
                self.receive()
            event = self.events.pop(0)
            # Keyward cancels a stream if it has relayed the whole Content-Length and the end of the
            # stream is late.
            if isinstance(event, h2.events.StreamReset):
                assert event.error_code in (ErrorCodes.NO_ERROR, ErrorCodes.CANCEL), event
            if isinstance(event, kinds):
                return event

    def request(self, method, path, headers, length, ends):
        self.stream = self.state.get_next_available_stream_id()
        start = [(":method", method), (":path", path), (":scheme", "http"), (":authority", "k")]
        framing = [] if ends else length or []
        self.state.send_headers(self.stream, [*start, *headers, *framing], end_stream=ends)
        self.flush()

    def respond(self, status, headers):
        self.state.send_headers(self.stream, [(":status", str(status)), *headers])
        self.flush()

    def data(self, piece):
        while True:
            while piece and not self.state.local_flow_control_window(self.stream):
                self.receive()
            room = min(self.state.local_flow_control_window(self.stream), 16384)
            self.state.send_data(self.stream, piece[:room])
            self.flush()
            if not (piece := piece[room:]):
                return

    def end(self):
        self.state.end_stream(self.stream)
        self.flush()

    def head(self):
        kinds = h2.events.RequestReceived, h2.events.ResponseReceived
        try:
            event = self.event(*kinds, h2.events.InformationalResponseReceived)
        except EOFError:
            return None
        self.stream = event.stream_id
        return dict(event.headers)

    def body(self):
        body = bytearray()
        kinds = h2.events.DataReceived, h2.events.StreamEnded
        while isinstance(event := self.event(*kinds), h2.events.DataReceived):
            body += event.data
        return bytes(body)

    def again(self):
        return True


PEERS = {"1.1": Http1, "2": Http2}


class Upstream:
    def __init__(self, stack, version, answer):
        self.listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        self.version, self.answer = version, answer
        self.connections, self.faults, self.seen = 0, [], {}
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        while True:
            try:
                sock, _ = self.listener.accept()
            except OSError:
                return
            self.connections += 1
            threading.Thread(target=self.serve, args=[sock], daemon=True).start()

    def serve(self, sock):
        with sock:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            peer = PEERS[self.version](sock, is_client=False)
            try:
                while head := peer.head():
                    with suppress(StreamClosedError):
                        self.answer(self, peer, head)
                    if not peer.again():
                        return
            except (ConnectionError, EOFError):
                pass
            except Exception as fault:
                self.faults.append(fault)


def connect(stack, proxy, version):
    sock = stack.enter_context(socket.create_connection(("127.0.0.1", proxy.port), timeout=30))
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return PEERS[version](sock, is_client=True)


def answer_case(upstream, peer, head):
    case = Case(head[":path"][1:])
    if not case.answers_first:
        upstream.seen[head[":path"]] = head, peer.body()
    length = [("content-length", str(len(case.content)))]
    peer.respond(case.status, length if case.has_length and case.status not in (204, 304) else [])
    if case.answers_first:
        upstream.seen[head[":path"]] = head, peer.body()
    for piece in [] if case.is_bodiless else pieces(case.rng, case.content):
        dawdle(case.rng)
        peer.data(piece)
    peer.end()


@pytest.mark.parametrize("upstream_version", PEERS)
@pytest.mark.parametrize("client_version", PEERS)
def test_every_hop_is_framed_exactly(stack, keyward, client_version, upstream_version):
    upstream = Upstream(stack, upstream_version, answer_case)
    proxy = keyward(api={"upstream": upstream.url, "http": upstream_version})
    token = [("auth-token", proxy.token())]
    client = connect(stack, proxy, client_version)
    for number in range(150):
        seed = f"{client_version}-{upstream_version}-{number}"
        case = Case(seed)
        length = [("content-length", str(len(case.upload)))] if case.shape == "length" else None
        client.request(case.method, f"/api/{seed}", token, length, ends=case.shape == "none")
        if case.shape != "none":
            for piece in pieces(case.rng, case.upload) if case.upload or not length else []:
                dawdle(case.rng)
                client.data(piece)
            client.end()
        assert client.head()[":status"] == str(case.status), seed
        assert client.body() == (b"" if case.is_bodiless else case.content), seed
        eventually(lambda seed=seed: f"/{seed}" in upstream.seen or upstream.faults)
        assert not upstream.faults, seed
        head, body = upstream.seen[f"/{seed}"]
        assert body == case.upload, seed
        if case.shape == "length" or (case.shape == "none" and case.method.startswith("P")):
            assert head["content-length"] == str(len(body)), seed
        elif case.shape == "none":
            assert "content-length" not in head, seed
        assert case.shape == "open" or "transfer-encoding" not in head, seed
        if not client.again():
            client = connect(stack, proxy, client_version)
    assert upstream.connections < 110, "connections were pooled"


def echo_while_reading(_, peer, head):
    peer.respond(200, [])
    if isinstance(peer, Http1):
        while isinstance(event := peer.event(), h11.Data):
            peer.data(event.data)
    else:
        kinds = h2.events.DataReceived, h2.events.StreamEnded
        while isinstance(event := peer.event(*kinds), h2.events.DataReceived):
            peer.data(event.data)
    peer.end()


@pytest.mark.parametrize("upstream_version", PEERS)
@pytest.mark.parametrize("client_version", PEERS)
def test_a_response_flows_while_the_upload_does(stack, keyward, client_version, upstream_version):
    upstream = Upstream(stack, upstream_version, echo_while_reading)
    proxy = keyward(api={"upstream": upstream.url, "http": upstream_version})
    client = connect(stack, proxy, client_version)
    content = random.Random(1).randbytes(32 << 20)
    length = [("content-length", str(len(content)))]
    client.request("POST", "/api", [("auth-token", proxy.token())], length, ends=False)
    if client_version == "1.1":
        threading.Thread(target=client.sock.sendall, args=[content], daemon=True).start()
    else:
        for start in range(0, len(content), 1 << 16):
            client.data(content[start : start + (1 << 16)])
        client.end()
    assert client.head()[":status"] == "200"
    assert client.body() == content


def test_a_refusal_is_heard_from_an_upstream_that_reads_nothing(stack, keyward):
    def refuse(_, peer, head):
        peer.respond(413, [("content-length", "3")])
        peer.data(b"big")
        peer.end()
        lag(60)

    proxy = keyward(api={"upstream": Upstream(stack, "1.1", refuse).url})
    headers = {"auth-token": proxy.token()}
    answer = requests.put(f"{proxy.url}/api", bytes(64 << 20), headers=headers, timeout=30)
    assert (answer.status_code, answer.text) == (413, "big")


@pytest.mark.parametrize("version", PEERS)
def test_a_client_that_expects_100_continue_gets_it(stack, keyward, version):
    proxy = keyward(api={"upstream": Upstream(stack, "1.1", echo_while_reading).url})
    client = connect(stack, proxy, version)
    headers = [("auth-token", proxy.token()), ("expect", "100-continue")]
    client.request("PUT", "/api", headers, None, ends=False)
    assert client.head()[":status"] == "100"
    client.data(b"text")
    client.end()
    assert (client.head()[":status"], client.body()) == ("200", b"text")


def test_an_http2_request_for_two_hosts_is_not_forwarded(stack, keyward):
    upstream = Upstream(stack, "1.1", echo_while_reading)
    proxy = keyward(api={"upstream": upstream.url})
    client = connect(stack, proxy, "2")
    client.state.config.validate_outbound_headers = False
    client.request(
        "PUT", "/api", [("auth-token", proxy.token()), ("host", "other")], None, ends=False
    )
    assert (client.head()[":status"], upstream.connections) == ("400", 0)


def test_a_cancel_is_passed_on_while_the_upload_waits(stack, keyward):
    begun, cancelled = threading.Event(), threading.Event()

    def take_nothing(_, peer, head):
        peer.state.acknowledge_received_data = lambda *_: None
        begun.set()
        peer.event(h2.events.StreamReset)
        cancelled.set()

    upstream = Upstream(stack, "2", take_nothing)
    proxy = keyward(api={"upstream": upstream.url, "http": "2"})
    client = connect(stack, proxy, "2")
    client.request("PUT", "/api", [("auth-token", proxy.token())], None, ends=False)
    client.data(bytes(200_000))
    assert begun.wait(30)
    client.state.reset_stream(client.stream, ErrorCodes.CANCEL)
    client.flush()
    assert cancelled.wait(30)
