"""Measures memory use with many tokens, many idle connections and very large bodies."""

import http.client
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from .archives import archive_of, digest
from .loads import Load
from .measure import compare, show
from .proxies import Keyward
from .rig import Rig
from .upstream import Upstream

TOKENS_PER_GRANT = 100
SAMPLED = 100_000
EVENT_STREAM = (
    b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
    b"9\r\ndata: 1\n\n\r\n"
)


def token(number: int) -> str:
    return f"kw_{number:043}"


def archive(rig: Rig, count: int) -> Path:
    """Writes an archive of `count` live tokens. Each grant has the default maximum of tokens."""
    now = int(time.time() * 1000)
    terms = {"client": "bench", "routes": ["extapi"], "allow": [], "cmi5": False}
    terms |= {"token_ttl": 86_400_000, "max_tokens": TOKENS_PER_GRANT, "created_at": now}
    grants = -(-count // TOKENS_PER_GRANT)

    def records() -> Iterator[object]:
        yield {"keyward_archive": 1}
        for n in range(grants):
            yield {
                "grant": {"id": f"g_{n:016}", "terms": terms, "secret": digest(str(n)), "used": 0}
            }
        life = {"issued_at": now, "expires_at": now + 86_400_000}
        for n in range(count):
            yield {"token": {"digest": digest(token(n)), "grant": f"g_{n % grants:016}", **life}}

    return archive_of(rig, records())


def scale() -> None:
    """Start-up time, memory and throughput with up to a million live tokens."""
    with Rig() as rig:
        upstream, runs, base = Upstream(rig), {}, 0.0
        print("\n| Live tokens | Ready in | Resident | Bytes a token |\n|---|---|---|---|")
        for count in (1, 100_000, 300_000, 1_000_000):
            keyward = Keyward(rig, upstream)
            keyward.run("store", "import", str(archive(rig, count)))
            keyward.token, started = token(count - 1), time.monotonic()
            Load().verify(keyward.resume())
            ready = time.monotonic() - started
            time.sleep(2)
            resident = keyward.process.mebibytes()
            base = base or resident
            each = f"{(resident - base) * 2**20 / count:.0f}" if count > 1 else ""
            print(f"| {count:,} | {ready:.2f} s | {resident:.0f} MiB | {each} |")
            if count in (1, 1_000_000):
                # wrk prepares the same number of requests in both cases, so its own work is equal.
                sample = "\n".join(token(n * 10 % count) for n in range(SAMPLED))
                script = ("tokens.lua", str(rig.write(f"{count}.txt", sample)))
                runs[f"{count:,}"] = (keyward, Load(script=script))
        show("Live tokens, 1 KiB", compare(runs), "1")


def show_at_rest(what: str, keyward: Keyward) -> None:
    time.sleep(2)
    before = keyward.process.cpu_seconds()
    time.sleep(5)
    cpu = (keyward.process.cpu_seconds() - before) / 5
    held, resident = keyward.process.descriptors(), keyward.process.mebibytes()
    print(f"\n{what}: {resident:.0f} MiB, {held:,} descriptors, {cpu:.1%} CPU.")


def ask(rig: Rig, keyward: Keyward, path: str) -> http.client.HTTPConnection:
    """Sends a request on a connection that stays open."""
    client = http.client.HTTPConnection("127.0.0.1", keyward.port)
    rig.callback(client.close)
    client.request("GET", path, headers={"auth-token": keyward.token})
    return client


def route_to(listener: socket.socket) -> dict[str, str]:
    return {"upstream": f"http://127.0.0.1:{listener.getsockname()[1]}"}


def idle() -> None:
    """Ten thousand keep-alive connections after a request each, and 5,000 silent event streams."""
    with Rig() as rig:
        keyward = Keyward(rig, Upstream(rig)).start()
        for _ in range(10_000):
            if len(ask(rig, keyward, "/extapi/1k").getresponse().read()) != 1024:
                raise RuntimeError("a wrong answer")
        show_at_rest("10,000 idle connections", keyward)
    print(f"\nA silent event stream: {kibibytes_a_stream():.0f} KiB.")


def kibibytes_a_stream(count: int = 5000) -> float:
    with Rig() as rig, socket.create_server(("127.0.0.1", 0)) as listener:
        keyward = Keyward(rig, Upstream(rig), route=route_to(listener)).start()
        time.sleep(1)
        before = keyward.process.mebibytes()
        for _ in range(count):
            client, peer = ask(rig, keyward, "/extapi"), rig.enter_context(listener.accept()[0])
            peer.recv(4096)
            peer.sendall(EVENT_STREAM)
            response = rig.enter_context(client.getresponse())
            if response.readline() != b"data: 1\n":
                raise RuntimeError("a wrong answer")
        time.sleep(2)
        return (keyward.process.mebibytes() - before) * 1024 / count


SIZE, PIECE = 2 << 30, b"x" * (1 << 20)


def read_slowly(stream: "http.client.HTTPResponse | socket.SocketIO", size: int) -> int:
    """Stalls for 3 s, and then reads at about a tenth of the sender's top speed."""
    time.sleep(3)
    received = 0
    while received < size and (piece := stream.read(min(1 << 17, size - received))):
        received += len(piece)
        time.sleep(0.0005)
    return received


def serve_large(listener: socket.socket) -> None:
    for _ in range(2):
        with listener.accept()[0] as peer, socket.SocketIO(peer, "rb") as stream:
            is_upload = stream.readline().startswith(b"PUT")
            while stream.readline() != b"\r\n":
                pass
            reply = [str(read_slowly(stream, SIZE)).encode()] if is_upload else [PIECE] * 2048
            length = sum(map(len, reply))
            peer.sendall(
                b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % length
            )
            for piece in reply:
                peer.sendall(piece)


def large() -> None:
    """Peak memory for a 2 GiB upload and a 2 GiB download, each to a slow reader."""
    with Rig() as rig, socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve_large, args=[listener], daemon=True).start()
        upstream = Upstream(rig)
        for method in ("PUT", "GET"):
            keyward = Keyward(rig, upstream, route=route_to(listener)).start()
            client = http.client.HTTPConnection("127.0.0.1", keyward.port)
            body = [PIECE] * 2048 if method == "PUT" else []
            headers = {"auth-token": keyward.token, "Content-Length": str(len(body) << 20)}
            client.request(method, "/extapi", body, headers)
            reply = client.getresponse()
            if (int(reply.read()) if body else read_slowly(reply, SIZE)) != SIZE:
                raise RuntimeError("the body did not arrive whole")
            print(f"\n2 GiB {method}: {keyward.process.mebibytes('VmHWM'):.0f} MiB at the peak.")
