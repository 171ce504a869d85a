"""Measures the console with a large store."""

import statistics
import threading
from functools import partial
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

from .loads import Load
from .measure import ROUNDS, Series, show
from .proxies import ADMIN_TOKEN, Keyward
from .rig import Rig
from .usage import milliseconds, on_each_store

PAGES = """/ /?range=30d /grants /grants?search=nobody /grants?status=paused
    /grants/g_0000000000000007 /grants/new /routes /usage /audit""".split()


class Browser:
    def __init__(self, node: Keyward) -> None:
        self.origin = f"http://127.0.0.1:{node.admin_port}"
        self.opener = build_opener(HTTPCookieProcessor(), ProxyHandler({}))
        self.opener.open(f"{self.origin}/login", f"token={ADMIN_TOKEN}".encode()).close()

    def get(self, path: str) -> None:
        with self.opener.open(self.origin + path) as response:
            if b"Log out" not in response.read():
                raise RuntimeError(f"{path} is not a page of the console")


def console() -> None:
    """Page load times with 10,000 grants (1,000 busy), and the effect of browsing on throughput."""
    with Rig() as rig:
        nodes = [node.start() for node in on_each_store(rig, 10_000, 1000).values()]
        browsers = [Browser(node) for node in nodes]
        print("\n| Page | SQLite | Redis |\n|---|---|---|")
        for path in PAGES:
            times = (milliseconds(partial(browser.get, path)) for browser in browsers)
            print(f"| `{path}` | {' | '.join(times)} |")

        results = {name: Series([], []) for name in ("unused", "a page a second")}
        for turn in range(2 * ROUNDS):
            for name, series in results.items():
                click = threading.Timer(0.3, browsers[0].get, [PAGES[turn % len(PAGES)]])
                if name != "unused":
                    click.start()
                series.samples.append(Load().run(nodes[0], 1))
                series.rates.append(series.samples[-1].per_second)
                if name != "unused":
                    click.join()
        show("The console, beside a full load at 1 KiB", results, "unused")
        worst = (statistics.mean(own.p99_ms for own in one.samples) for one in results.values())
        print("\nMean p99: {:.1f} ms unused, {:.1f} ms in use.".format(*worst))
