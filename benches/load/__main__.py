"""Keyward's benchmarks. They print Markdown, and stop at the first wrong response.

Do not build anything while they run. ROUNDS and ROUND_SECONDS set the length of a comparison. PEERS
selects the proxies to compare, such as "Keyward;nginx;Envoy".
"""

import argparse
import os
import resource
import sys
from io import TextIOWrapper
from pathlib import Path

from . import (
    cluster,
    console,
    cost,
    endurance,
    handshakes,
    headline,
    memory,
    throughput,
    usage,
)

PARTS = {
    part.__name__: part
    for part in (
        headline.quick,
        handshakes.handshakes,
        *(throughput.table, throughput.further, throughput.features, throughput.limits),
        *(throughput.tokens, cost.cost),
        *(usage.counting, usage.reports, console.console),
        *(memory.scale, memory.idle, memory.large),
        *(cluster.faults, cluster.capacity),
        *(endurance.reloads, endurance.soak),
    )
}


def cpu_ticks() -> list[int]:
    """Returns the machine's CPU time in each state. The eighth value is steal time."""
    return [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python3 -m benches.load",
        description=__doc__,
        epilog="\n".join(f"{name:14}{part.__doc__}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", help="which to run; by default, all")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := [name for name in names if name not in PARTS]:
        parser.error(f"no such part: {', '.join(unknown)}")
    if len(os.sched_getaffinity(0)) < 2:
        parser.error("two cores are needed: one for the proxy and one for the load")

    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    for name in names:
        print(f"\n## {name}: {PARTS[name].__doc__}")
        before = cpu_ticks()
        PARTS[name]()
        spent = [new - old for new, old in zip(cpu_ticks(), before, strict=True)]
        print(f"\nThe hypervisor took {spent[7] / sum(spent):.0%} of the machine's time meanwhile.")


main()
