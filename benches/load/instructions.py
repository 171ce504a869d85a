"""Instructions and allocations for each request, which the machine's noise does not move."""

import re
import subprocess

from .loads import Load
from .proxies import PEERS
from .rig import Rig
from .upstream import Upstream

ALLOCATORS = ("mi_malloc", "mi_zalloc", "mi_realloc")


def allocations(profile: str) -> int:
    """Calls of the allocator from outside it, in a callgrind profile with uncompressed names."""
    total, caller, callee = 0, "", ""
    for key, value in re.findall(r"(?m)^(fn|cfn|calls)=(\S+)", profile):
        if key == "fn":
            caller = value
        elif key == "cfn":
            callee = value
        elif callee.startswith(ALLOCATORS) and "mi_" not in caller:
            total += int(value)
    return total


def instructions() -> None:
    """Keyward and bare Pingora at 1 KiB, counted by callgrind."""
    print("\n| In user space, for each request | Instructions | Allocations |\n|---|---|---|")
    for name in ("Keyward", "Keyward, no PGO", "bare Pingora"):
        with Rig() as rig:
            upstream = Upstream(rig)
            rig.wrapper = ["valgrind", "--tool=callgrind", "--trace-children=yes"]
            rig.wrapper += ["--compress-strings=no", f"--callgrind-out-file={rig.folder}/out.%p"]
            proxy, load = PEERS[name](rig, upstream, False), Load()
            load.verify(proxy)
            load.run(proxy, 2)
            worker = proxy.process.family()[-1].name
            subprocess.run(["callgrind_control", "--zero", worker], check=True, capture_output=True)
            requests = load.run(proxy, 8).requests
            subprocess.run(["callgrind_control", "--dump", worker], check=True, capture_output=True)
            profile = (rig.folder / f"out.{worker}.1").read_text()
        total = int(re.findall(r"(?m)^totals: (\d+)", profile)[0])
        print(f"| {name} | {total / requests:,.0f} | {allocations(profile) / requests:.0f} |")
