"""What counting and metering cost, and how fast their reports are."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

from .archives import archive_of, digest
from .loads import Load
from .measure import compare, show
from .proxies import Keyward
from .redis import Redis
from .rig import Rig
from .upstream import Upstream

HOUR, DAY = 3_600_000, 86_400_000


def counting() -> None:
    """What counting usage, a meter and a budget cost."""
    with Rig() as rig:
        upstream = Upstream(rig)
        plain, off = (Keyward(rig, upstream, top=top).start() for top in ({}, {"usage": "off"}))
        show("Usage, at 1 KiB", compare({"off": (off, Load()), "on": (plain, Load())}), "off")

        meter = {"meter": "openai", "prices": {"small": {"input": 1}}}
        variants = {
            "none": plain,
            "openai": Keyward(rig, upstream, route=meter).start(),
            "and a budget": Keyward(rig, upstream, route=meter).start("--spend", "1000000/day"),
        }
        load = Load("completion", script=("post.lua", "1024"))
        show("Meter, at 64 KiB", compare({n: (own, load) for n, own in variants.items()}), "none")
        if variants["openai"].run("usage", "--csv").split(",")[-3] == "0":
            raise RuntimeError("the meter has read nothing")


def history(grants: int, busy: int) -> Iterator[object]:
    """Yields the archive records for `grants` grants.

    The first `busy` grants have usage for every day of a year, and for every hour of a week.
    """
    now = int(time.time() * 1000)
    yield {"keyward_archive": 2}
    terms = {"routes": ["extapi"], "allow": [], "cmi5": False, "quota": "1000/day"}
    terms |= {"token_ttl": HOUR, "max_tokens": 100, "created_at": now}
    for n in range(grants):
        own = terms | {"client": f"client {n}"}
        yield {"grant": {"id": f"g_{n:016}", "terms": own, "secret": digest(str(n)), "used": 0}}
        entry = {"at": now, "event": "created", "client": own["client"], "from": "bench"}
        yield {"audit": entry | {"grant": f"g_{n:016}"}}
    counts = "calls refused errors bytes_in bytes_out units estimated".split()
    tally = {name: 12_345 for name in counts} | {"spend": "1.234567"}
    for grain, length, count in (("hour", HOUR, 7 * 24), ("day", DAY, 365)):
        for start in range(now - now % length, now - count * length, -length)[:count]:
            for n in range(busy):
                row = {"grain": grain, "start": start, "grant": f"g_{n:016}", "route": "extapi"}
                yield {"usage": row | {"tally": tally}}


def on_each_store(rig: Rig, grants: int, busy: int) -> dict[str, Keyward]:
    upstream, archive = Upstream(rig), archive_of(rig, history(grants, busy))
    stores = {"SQLite": {}, "Redis": {"store": Redis(rig).url}}
    nodes = {name: Keyward(rig, upstream, top=top) for name, top in stores.items()}
    for node in nodes.values():
        node.run("store", "import", str(archive))
    return nodes


def milliseconds(work: Callable[[], object]) -> str:
    times = []
    for _ in range(5):
        started = time.monotonic()
        work()
        times.append((time.monotonic() - started) * 1000)
    return f"{statistics.median(times):.0f} ms"


def reports() -> None:
    """Run time of `keyward usage` with a year of usage from 1,000 clients."""
    with Rig() as rig:
        nodes = on_each_store(rig, 1000, 1000)
        print("\n| `usage` | SQLite | Redis |\n|---|---|---|")
        for flags in ("--by client,route", "--since 7d", "--by day", "--by client,month"):
            runs = (partial(node.run, "usage", *flags.split()) for node in nodes.values())
            print(f"| `{flags}` | {' | '.join(map(milliseconds, runs))} |")
