"""Measures new TLS connections a second.

No available client opens connections as fast as a proxy accepts them, so the rate is calculated
from the proxy's CPU time.
"""

import socket
import ssl
from collections.abc import Callable
from functools import partial

from .proxies import PEERS, Proxy
from .rig import Rig
from .upstream import Upstream

CONNECTIONS = 1000
NAMES = ("Keyward", "nginx")

# The number of simulated clients. They reconnect in turn, each with its own TLS session.
CLIENTS = 500


def per_second(proxy: Proxy, connect: Callable[[int], bool]) -> str:
    """Formats the rate of connections. `connect` returns whether it resumed a TLS session."""
    for number in range(CLIENTS):
        connect(number)
    before = proxy.process.cpu_seconds()
    resumed = sum(map(connect, range(CONNECTIONS)))
    rate = CONNECTIONS / (proxy.process.cpu_seconds() - before)
    return f"{rate:,.0f} ({resumed / CONNECTIONS:.0%} resumed)"


def ask(proxy: Proxy, connection: socket.socket) -> bytes:
    head = f"Host: localhost\r\nauth-token: {proxy.token}\r\nConnection: close"
    connection.sendall(f"GET /extapi/1k HTTP/1.1\r\n{head}\r\n\r\n".encode())
    response = b"".join(iter(partial(connection.recv, 4096), b""))
    if not response.startswith(b"HTTP/1.1 200"):
        raise RuntimeError("a wrong answer")
    return response


def from_clients(rig: Rig, name: str, resumes: bool) -> str:
    upstream = Upstream(rig)
    proxy = PEERS[name](rig, upstream, False)
    context = ssl.create_default_context(cafile=upstream.cert)
    sessions: dict[int, ssl.SSLSession | None] = {}

    def connect(number: int) -> bool:
        tcp = socket.create_connection(("127.0.0.1", proxy.tls_port))
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        session = sessions.get(number % CLIENTS) if resumes else None
        with context.wrap_socket(tcp, server_hostname="localhost", session=session) as tls:
            ask(proxy, tls)
            sessions[number % CLIENTS] = tls.session
            return bool(tls.session_reused)

    return per_second(proxy, connect)


def to_upstream(rig: Rig, name: str, resumes: bool) -> str:
    settings = "keepalive_timeout 0; add_header Resumed $ssl_session_reused;"
    settings += f"ssl_session_tickets {'on' if resumes else 'off'};"
    proxy = PEERS[name](rig, Upstream(rig, tls_settings=settings), True)

    def connect(number: int) -> bool:
        with socket.create_connection(("127.0.0.1", proxy.port)) as tcp:
            return b"Resumed: r" in ask(proxy, tcp)

    return per_second(proxy, connect)


def handshakes() -> None:
    """New TLS connections a second on one core, from clients and to the upstream."""
    print(f"\n| New connections a second | {' | '.join(NAMES)} |\n|---|---|---|")
    for side, measure in (("From clients", from_clients), ("To the upstream", to_upstream)):
        for resumes in (False, True):
            with Rig() as rig:
                cells = " | ".join(measure(rig, name, resumes) for name in NAMES)
            print(f"| {side}, {'with' if resumes else 'without'} resumption | {cells} |")
