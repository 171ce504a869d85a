"""Runs three nodes on Redis under load and through faults, and measures the load on Redis."""

import json
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from http.client import HTTPException

from .link import Link
from .loads import Load, claims_at
from .proxies import Keyward
from .redis import DURABLE, Redis
from .rig import LOAD_CORE, Rig, wait_for
from .upstream import Upstream

# How many seconds a revoked token may still work. BOUND applies to a node that can reach Redis, and
# GRACE to a node that cannot.
BOUND, GRACE = 0.25, 2.0
NO_ISSUE_LIMIT = {"issue_rate": "1000000/s", "failure_rate": "1000000/s"}


@dataclass
class Traffic:
    """Claims and revokes tokens on every node, and keeps calling with live and revoked tokens."""

    nodes: list[Keyward]
    claim_path: str
    live: list[str] = field(default_factory=list)
    revoked: list[tuple[str, float]] = field(default_factory=list)
    lost: set[str] = field(default_factory=set)
    # An entry for each call that a node accepted with a revoked token: the seconds since the
    # revocation, and the node's index.
    accepted: list[tuple[float, int]] = field(default_factory=list)
    calls: int = 0
    done: threading.Event = field(default_factory=threading.Event)

    def call(
        self, node: Keyward, path: str, token: str = "", method: str = "GET"
    ) -> tuple[int, bytes]:
        self.calls += 1
        try:
            return node.call(path, token, method)
        except (OSError, HTTPException):
            return 0, b""

    def claim(self, node: Keyward) -> list[str]:
        status, body = self.call(node, self.claim_path, method="POST")
        return [json.loads(body)["access_token"]] if status == 200 else []

    def churn(self, node: Keyward, doomed: list[str]) -> None:
        while not self.done.wait(0.03):
            self.live.extend(self.claim(node))
            if doomed and self.call(node, "/token", token := doomed.pop(), "DELETE")[0] == 204:
                self.revoked.append((token, time.monotonic()))

    def probe(self, index: int, live: list[str], revoked: list[tuple[str, float]]) -> None:
        node = self.nodes[index]
        self.lost |= {token for token in live if self.call(node, "/extapi/1k", token)[0] == 401}
        for token, at in revoked:
            sent = time.monotonic()
            if self.call(node, "/extapi/1k", token)[0] == 200:
                self.accepted.append((sent - at, index))

    def keep_probing(self, index: int) -> None:
        while not self.done.wait(0.005):
            self.probe(index, self.live[-2:], self.revoked[-3:] + self.revoked[-200::20])

    def through(self, fault: Callable[[], None]) -> None:
        # Claim the tokens to revoke before the fault, so that a node which is cut off knows them.
        doomed = [[t for _ in range(400) for t in self.claim(node)] for node in self.nodes]
        threads = [
            threading.Thread(target=self.churn, args=pair)
            for pair in zip(self.nodes, doomed, strict=True)
        ]
        threads += [threading.Thread(target=self.keep_probing, args=[n]) for n in range(3)]
        for thread in threads:
            thread.start()
        try:
            time.sleep(2)
            fault()
            issued = len(self.live)
            wait_for("issuing to resume", lambda: len(self.live) > issued + 30)
        finally:
            self.done.set()
            for thread in threads:
                thread.join()
        for index, node in enumerate(self.nodes):
            self.lost |= {token for token in self.live if node.call("/extapi/1k", token)[0] != 200}
            self.probe(index, [], self.revoked)


def trial(name: str, nodes: list[Keyward], cut_off: set[int], fault: Callable[[], None]) -> None:
    traffic = Traffic(nodes, f"/token/{nodes[0].grant('--max-tokens', '100000')['secret']}")
    traffic.through(fault)
    late = sum(age > (GRACE if node in cut_off else BOUND) for age, node in traffic.accepted)
    latest = max((age for age, _ in traffic.accepted), default=0)
    counts = f"{traffic.calls:,} | {len(traffic.live):,} | {len(traffic.lost)}"
    print(f"| {name} | {counts} | {len(traffic.revoked)} | {late} | {latest * 1000:.0f} ms |")
    if late or traffic.lost:
        raise RuntimeError("a guarantee was broken")


def faults() -> None:
    """Kills a node, restarts Redis, cuts a node's link, and fails over with Sentinel."""
    print("\n| Fault | Calls | Tokens kept | Lost | Revoked | Accepted past the bound | Latest |")
    print("|---" * 7 + "|")
    shared = {"store_grace": f"{GRACE}s", "limits": NO_ISSUE_LIMIT, "threads": 1}
    with Rig() as rig:
        upstream, redis = Upstream(rig), Redis(rig)
        link = Link(rig, redis.port)
        stores = (redis.url, redis.url, f"redis://127.0.0.1:{link.port}")
        nodes = [
            Keyward(rig, upstream, top=shared | {"store": url}).start(core=None) for url in stores
        ]

        def restart(server: Keyward | Redis) -> None:
            server.process.kill()
            time.sleep(2 * GRACE)
            server.resume()

        def cut() -> None:
            link.is_cut = True
            time.sleep(2 * GRACE)
            link.is_cut = False

        trial("A node is killed", nodes, set(), lambda: restart(nodes[1]))
        trial("Redis is killed and restarted", nodes, {0, 1, 2}, lambda: restart(redis))
        trial("One node's link is cut", nodes, {2}, cut)

    with Rig() as rig:
        upstream, primary = Upstream(rig), Redis(rig)
        for _ in range(2):
            Redis(rig, f"{DURABLE}replicaof 127.0.0.1 {primary.port}")
        wait_for("replicas", lambda: primary.ask("INFO replication").count("state=online") == 2)
        watch = f"sentinel monitor main 127.0.0.1 {primary.port} 2\n"
        watch += "sentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 5000"
        sentinels = [Redis(rig, watch, program="sentinel") for _ in range(3)]
        wait_for("a quorum", lambda: all("sentinels=3" in each.ask("INFO") for each in sentinels))
        settings = {"replicas": 1, "sentinels": [each.url for each in sentinels]}
        top = shared | {"store": "redis://main", "redis": settings}
        nodes = [Keyward(rig, upstream, top=top).start(core=None) for _ in range(3)]

        def fail_over() -> None:
            primary.process.kill()
            time.sleep(1)

        trial("Sentinel fails over", nodes, {0, 1, 2}, fail_over)


def capacity() -> None:
    """Redis commands, CPU and memory for an idle node, a request and a token."""
    with Rig() as rig:
        redis = Redis(rig, core=LOAD_CORE)
        keyward = Keyward(rig, Upstream(rig), top={"store": redis.url, "limits": NO_ISSUE_LIMIT})
        keyward.start()
        print("\n| One | Commands | Redis CPU µs | Redis bytes | A second |\n|---|---|---|---|---|")

        def cost(name: str, work: Callable[[], int]) -> None:
            def read() -> list[float]:
                cpu = (redis.info("used_cpu_user") + redis.info("used_cpu_sys")) * 1e6
                return [redis.info("total_commands_processed"), cpu, redis.info("used_memory")]

            before, started = read(), time.monotonic()
            count = work()
            rate = count / (time.monotonic() - started)
            commands, cpu, memory = (
                (new - old) / count for new, old in zip(read(), before, strict=True)
            )
            print(f"| {name} | {commands:.3f} | {cpu:.2f} | {max(memory, 0):.0f} | {rate:,.0f} |")

        def rest() -> int:
            time.sleep(20)
            return 20

        def calls(*flags: str) -> int:
            keyward.token = keyward.run("token", "issue", keyward.grant(*flags)["id"]).strip()
            return Load().run(keyward, 5).requests

        def exact_calls() -> int:
            grants = [keyward.grant("--quota", "100/day")["id"] for _ in range(10)]
            tokens = [keyward.run("token", "issue", grant).strip() for grant in grants]
            return sum(keyward.call("/extapi/1k", token)[0] == 200 for token in tokens * 100)

        claims = claims_at(keyward.grant("--max-tokens", "1000000"))
        cost("second of an idle node", rest)
        cost("request without limits", calls)
        cost("request with a large quota", lambda: calls("--quota", "1000000000/day"))
        cost("request with a small quota, one at a time", exact_calls)
        cost("token issued", lambda: claims.run(keyward, 20).requests)
