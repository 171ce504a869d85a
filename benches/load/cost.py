"""Counts the instructions and allocations for each request, with callgrind.

Other load on the machine does not affect these counts, so they show gains that are too small to
time.
"""

import os
import re
import signal
import subprocess
import time
import urllib.request
from collections import Counter
from dataclasses import dataclass, field

from .loads import Load
from .proxies import ADMIN_TOKEN, Keyward
from .rig import ROOT, Rig, wait_for
from .throughput import HTTP2_JOB, REAL_JOB
from .upstream import Upstream

# Each load, and whether its upstream has TLS.
LOADS = {
    "get": (Load("1k"), False),
    "post": (REAL_JOB, True),
    "http2": (HTTP2_JOB, True),
    "64k": (Load("64k-base64"), False),
}
ALLOCATORS = ("mi_malloc", "mi_zalloc", "mi_realloc")
REQUESTS = 12_000
PARTS_SHOWN = int(os.environ.get("PARTS", 8))


@dataclass
class Cost:
    """Totals over `requests` requests, by function. A function's count excludes its callees."""

    requests: int
    instructions: Counter[str] = field(default_factory=Counter)
    allocations: Counter[str] = field(default_factory=Counter)

    def each(self, counts: Counter[str]) -> float:
        return counts.total() / self.requests


def read_profile(profile: str, requests: int) -> Cost:
    """Parses a callgrind profile that was written with `--compress-strings=no`."""
    cost, function, callee, is_call = Cost(requests), "", "", False
    for line in profile.splitlines():
        key, _, value = line.partition("=")
        if key == "fn":
            function = value
        elif key == "cfn":
            callee = value
        elif key == "calls":
            is_call = True
            if callee.startswith(ALLOCATORS) and not function.lstrip("_").startswith("mi_"):
                cost.allocations[function] += int(value.split()[0])
        elif counted := re.fullmatch(r"[-+*\d]\w* (\d+)", line):
            # The line after a call holds the callee's cost.
            cost.instructions[function] += 0 if is_call else int(counted[1])
            is_call = False
    return cost


def requests_served(keyward: Keyward) -> int:
    url = f"http://127.0.0.1:{keyward.admin_port}/metrics"
    request = urllib.request.Request(url, headers={"Authorization": f"Bearer {ADMIN_TOKEN}"})
    with urllib.request.urlopen(request) as response:
        counts = re.findall(rb'(?m)^keyward_requests_total\S*"(\d+)"} (\d+)', response.read())
    # The 401 comes from `Load.verify`, which sends a wrong token.
    if {status for status, _ in counts} != {b"200", b"401"}:
        raise RuntimeError(f"wrong answers: {counts}")
    return int(dict(counts)[b"200"])


def count(name: str) -> Cost:
    """Runs one of `LOADS`, and leaves its profile in target/ for callgrind_annotate."""
    load, tls = LOADS[name]
    with Rig() as rig:
        upstream = Upstream(rig, http2=tls)
        rig.wrapper = ["valgrind", "--tool=callgrind", "--trace-children=yes"]
        rig.wrapper += ["--compress-strings=no", f"--callgrind-out-file={rig.folder}/out.%p"]
        keyward = Keyward(rig, upstream, tls).start()
        load.verify(keyward)
        worker = keyward.process.family()[-1].name

        client = load.begin(rig, keyward, seconds=600)

        def serve(requests: int, action: str) -> int:
            """Runs the load for about `requests` requests, and then sends `action` to callgrind."""
            client.send_signal(signal.SIGCONT)
            enough = requests_served(keyward) + requests
            wait_for("requests", lambda: requests_served(keyward) > enough, 120, every=2)
            client.send_signal(signal.SIGSTOP)
            time.sleep(0.5)
            subprocess.run(["callgrind_control", action, worker], check=True, capture_output=True)
            return requests_served(keyward)

        # The first requests open the connections, and are not counted.
        before = serve(REQUESTS // 4, "--zero")
        requests = serve(REQUESTS, "--dump") - before
        profile = (rig.folder / f"out.{worker}.1").read_text()
    (ROOT / f"target/callgrind.{name}").write_text(profile)
    return read_profile(profile, requests)


def cost() -> None:
    """User-space cost of a GET, a POST over TLS, a POST over HTTP/2 and a 64 KiB response."""
    for name in os.environ.get("LOADS", "").split() or LOADS:
        own = count(name)
        instructions, allocations = own.each(own.instructions), own.each(own.allocations)
        print(f"\n{name}: {instructions:,.0f} instructions, {allocations:.1f} allocations")
        for function, total in own.instructions.most_common(PARTS_SHOWN):
            print(f"{total / own.requests:10,.0f}  {function[:110]}")
