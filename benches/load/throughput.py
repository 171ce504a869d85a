"""Measures requests a second, against other proxies and with each feature on and off."""

import os
from collections.abc import Iterable

from . import chart
from .loads import UNKNOWN_TOKENS, Load, claims_at
from .measure import ROUNDS, Series, compare, show
from .proxies import PEERS, Keyward
from .redis import Redis
from .rig import LOAD_CORE, ROOT, Rig
from .upstream import PASSWORD, Upstream

# A JSON POST with TLS on both sides, to an upstream that offers HTTP/2.
REAL_JOB = Load("job", tls=True, script=("post.lua", "1024"))
HTTP2_JOB = Load("job", http2=True, script=("post.lua", "1024"))
MAIN = {
    "The real job": (REAL_JOB, True),
    "The real job from HTTP/2 clients": (HTTP2_JOB, True),
    "1 KiB, HTTPS upstream": (Load("1k"), True),
    "1 KiB": (Load("1k"), False),
    "64 KiB": (Load("64k-base64"), False),
    "1 MiB": (Load("1m-base64"), False),
}
FURTHER = {
    "64 KiB uploads": (Load("upload", script=("post.lua", "65536")), False),
    "50 ms upstream, 5,000 connections": (Load("slow", connections=5000), False),
}
CHOSEN = os.environ["PEERS"].split(";") if "PEERS" in os.environ else list(PEERS)


def interleaved(
    load: Load, tls: bool, names: Iterable[str], rounds: int = ROUNDS
) -> dict[str, Series]:
    with Rig() as rig:
        # Each proxy gets its own upstream, because a single upstream could not hold the pooled
        # connections of all the proxies.
        runs = {
            name: (PEERS[name](rig, Upstream(rig, load.body == "job"), tls), load) for name in names
        }
        # Use fewer, longer rounds if connections are slow to open, because there are thousands or
        # they use TLS.
        return (
            compare(runs, max(rounds // 3, 2), 4)
            if load.connections > 1000 or load.tls or load.http2
            else compare(runs, rounds)
        )


def against_peers(cases: dict[str, tuple[Load, bool]]) -> dict[str, dict[str, float]]:
    ratios = {}
    for title, (load, tls) in cases.items():
        results = interleaved(load, tls, CHOSEN)
        show(title, results, "nginx")
        ratios[title] = {name: own.ratio(results["nginx"]).value for name, own in results.items()}
    return ratios


def table() -> None:
    """Keyward and its peers on the real job, at three sizes, and with an HTTPS upstream."""
    (ROOT / "target/performance.svg").write_text(chart.bars(against_peers(MAIN)))


def further() -> None:
    """Keyward and its peers on uploads, and on many connections to a slow upstream."""
    against_peers(FURTHER)


def features() -> None:
    """What the access log, Redis, traces, the echo guard and signing cost."""
    with Rig() as rig:
        upstream, redis = Upstream(rig), {"store": Redis(rig, core=LOAD_CORE).url}
        traced = {"tracing": upstream.url() + "/collector"}
        plain = Keyward(rig, upstream).start()
        variants = {
            "defaults, on SQLite": plain,
            "access log to a file": Keyward(rig, upstream, top={"access_log": "log"}).start(),
            "on Redis": Keyward(rig, upstream, top=redis).start(),
            "every request traced": Keyward(rig, upstream, top=traced).start(),
        }
        runs = {name: (proxy, Load()) for name, proxy in variants.items()}
        show("1 KiB", compare(runs), "defaults, on SQLite")

        unguarded = Keyward(rig, upstream, route={"echo_guard": "false"}).start()
        bodies = {"64 KiB of JSON": "64k", "The same, gzipped": "gzip", "An image": "binary"}
        for title, body in bodies.items():
            pair = {"echo guard off": (unguarded, Load(body)), "on": (plain, Load(body))}
            show(title, compare(pair), "echo guard off")

        keys = {"access_key_id": "AKID", "secret_access_key": PASSWORD}
        aws = {"credential": {"aws": keys | {"region": "eu-west-1", "service": "s3"}}}
        signing = {
            "basic": plain,
            "aws": Keyward(rig, upstream, route=aws).start(),
            "aws, guard off": Keyward(rig, upstream, route=aws | {"echo_guard": "false"}).start(),
        }
        runs = {name: (proxy, Load("unchecked")) for name, proxy in signing.items()}
        show("Signing, at 1 KiB", compare(runs), "basic")


def under_limits(rounds: int) -> dict[str, Series]:
    with Rig() as rig:
        upstream, redis = Upstream(rig), {"store": Redis(rig, core=LOAD_CORE).url}
        flags = ["--rate", "1000000/s", "--quota", "1000000000/day"]
        runs = {
            "none": (Keyward(rig, upstream).start(), Load()),
            "on SQLite": (Keyward(rig, upstream).start(*flags), Load()),
            "on Redis": (Keyward(rig, upstream, top=redis).start(*flags), Load()),
        }
        # A limiter returns its leased calls to the store during a pause. Short turns would
        # therefore measure only its warm-up.
        return compare(runs, rounds, may_pause=False)


def limits() -> None:
    """What a rate and a quota cost, on each store."""
    show("A rate and a quota, at 1 KiB", under_limits(2 * ROUNDS), "none")


def tokens() -> None:
    """Throughput of issuing durable tokens, and of refusing a flood of unknown tokens."""
    with Rig() as rig:
        limits = {"limits": {"issue_rate": "1000000/s"}}
        keyward = Keyward(rig, Upstream(rig), top=limits).start()
        grant = keyward.grant("--max-tokens", "1000000")
        runs = {
            "good tokens, proxied": (keyward, Load()),
            "unknown tokens, refused": (keyward, UNKNOWN_TOKENS),
            "tokens issued, on SQLite": (keyward, claims_at(grant)),
        }
        results = compare(runs)
        show("Tokens", results, "good tokens, proxied")
        keyward.process.kill()
        acknowledged = sum(
            sample.requests for sample in results["tokens issued, on SQLite"].samples
        )
        stored = keyward.run("token", "list", "--grant", grant["id"]).count("\n") - 1
        if stored < acknowledged:
            raise RuntimeError(f"{acknowledged} tokens were acknowledged, and {stored} stored")
