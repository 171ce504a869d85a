"""Frame-level HTTP/2 clients and servers, built on h2, that can misbehave or be slow."""

import contextlib
import socket
import threading

import h2.config
import h2.connection
import h2.events

PATIENCE = 30


class Peer(h2.connection.H2Connection):
    """One end of a cleartext HTTP/2 connection. It keeps every event that it has read."""

    def __init__(self, tcp, is_client):
        super().__init__(h2.config.H2Configuration(is_client, header_encoding="latin-1"))
        self.tcp, self.events = tcp, []
        tcp.settimeout(PATIENCE)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.initiate_connection()

    def flush(self):
        self.tcp.sendall(self.data_to_send())

    def read(self):
        self.flush()
        data = self.tcp.recv(1 << 16)
        if not data:
            raise ConnectionError("closed")
        events = self.receive_data(data)
        self.events += events
        return events

    def seen(self, kind, stream=None):
        events = [event for event in self.events if isinstance(event, kind)]
        return [event for event in events if stream in (None, getattr(event, "stream_id", None))]

    def wait(self, kind, stream=None):
        while not self.seen(kind, stream):
            self.read()
        return self.seen(kind, stream)[0]

    def body(self, stream):
        """Reads the stream to its end, and returns the body."""
        while not self.seen(h2.events.StreamEnded, stream):
            if self.seen(h2.events.StreamReset, stream):
                raise ConnectionResetError(f"stream {stream} was reset")
            self.read()
        return b"".join(event.data for event in self.seen(h2.events.DataReceived, stream))

    def open_windows(self, size):
        self.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: size})
        self.increment_flow_control_window(size)

    def send_all(self, stream, data, frame=16384, end=True):
        """Sends `data`, waiting whenever the flow-control window is too small."""
        for at in range(0, len(data), frame):
            piece = data[at : at + frame]
            while self.local_flow_control_window(stream) < len(piece):
                self.read()
            self.send_data(stream, piece)
        if end:
            self.end_stream(stream)
        self.flush()


class Client(Peer):
    def __init__(self, proxy, token=None):
        tcp = proxy.stack.enter_context(socket.create_connection(("127.0.0.1", proxy.port)))
        super().__init__(tcp, is_client=True)
        self.token = token or proxy.token()
        self.wait(h2.events.RemoteSettingsChanged)

    def ask(self, line, *headers, end=True):
        method, path = line.split()
        head = {":method": method, ":path": path, ":scheme": "http", ":authority": "proxy"}
        stream = self.get_next_available_stream_id()
        self.send_headers(stream, [*head.items(), ("auth-token", self.token), *headers], end)
        return stream

    def status(self, stream):
        return int(dict(self.wait(h2.events.ResponseReceived, stream).headers)[":status"])


class Server:
    """Calls `answer(peer, stream, headers)` for each HTTP/2 request, on its connection's thread.
    A request in HTTP/1.1 gets the body `http/1.1`."""

    def __init__(self, stack, answer, streams=100):
        self.answer, self.streams, self.peers = answer, streams, []
        self.listener = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=256))
        stack.callback(self.listener.shutdown, socket.SHUT_RDWR)
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                tcp = self.listener.accept()[0]
                threading.Thread(target=self.serve, args=[tcp], daemon=True).start()

    def serve(self, tcp):
        with tcp, contextlib.suppress(OSError):
            if tcp.recv(3, socket.MSG_PEEK) != b"PRI":
                while tcp.recv(1 << 16):
                    tcp.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\nhttp/1.1")
                return
            peer = Peer(tcp, is_client=False)
            peer.update_settings({h2.settings.SettingCodes.MAX_CONCURRENT_STREAMS: self.streams})
            self.peers.append(peer)
            answered = 0
            while True:
                for request in peer.seen(h2.events.RequestReceived)[answered:]:
                    answered += 1
                    self.answer(peer, request.stream_id, dict(request.headers))
                if answered == len(peer.seen(h2.events.RequestReceived)):
                    peer.read()

    def requests(self):
        return sum(len(peer.seen(h2.events.RequestReceived)) for peer in self.peers)


def respond(peer, stream, body, frame=16384):
    peer.send_headers(stream, [(":status", "200")])
    peer.send_all(stream, body, frame)
