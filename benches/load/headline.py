"""Measures the figures that have a performance target."""

import subprocess

from .cost import count
from .memory import kibibytes_a_stream
from .throughput import FURTHER, MAIN, interleaved
from .upstream import PEER_NGINX

ROUNDS = 8

# The minimum throughput for each load, as a ratio to nginx's throughput.
TARGETS = {
    "The real job": 1.1,
    "The real job from HTTP/2 clients": 1.1,
    "1 KiB, HTTPS upstream": 1.0,
    "1 KiB": 0.85,
    "64 KiB": 0.85,
    "1 MiB": 0.8,
    "64 KiB uploads": 0.8,
    "50 ms upstream, 5,000 connections": 0.8,
}
MOST_P99 = 1.5


def verdict(is_met: bool) -> str:
    return "met" if is_met else "**missed**"


def quick() -> None:
    """Keyward against nginx on each load that has a target, and what a request costs."""
    version = subprocess.run([PEER_NGINX, "-v"], check=True, capture_output=True, text=True)
    print(f"\nThe peer is {version.stderr.split()[-1]}. Pairs are Keyward / nginx.")
    print("\n| Load | Ratio | Target | Requests/s | CPU µs | p99 ms | p99 ratio |")
    print("|---" * 7 + "|")
    for title, target in TARGETS.items():
        load, tls = (MAIN | FURTHER)[title]
        own, nginx = interleaved(load, tls, ("Keyward", "nginx"), ROUNDS).values()
        fields = {"per_second": ",.0f", "cpu_us": ".1f", "p99_ms": ".1f"}
        pairs = [f"{own.median(f):{form}} / {nginx.median(f):{form}}" for f, form in fields.items()]
        ratio, tail = own.ratio(nginx), own.median("p99_ms") / nginx.median("p99_ms")
        cells = [title, str(ratio), f"{target}, {verdict(ratio.value >= target)}", *pairs]
        print(f"| {' | '.join(cells)} | {tail:.2f}, {verdict(tail <= MOST_P99)} |")

    get = count("get")
    print("\n| Cost | Measured | At most |\n|---|---|---|")
    for title, measured, most in (
        ("Instructions for a GET of 1 KiB", get.each(get.instructions), 45_000),
        ("Allocations for it", get.each(get.allocations), 55),
        ("KiB for an open event stream", kibibytes_a_stream(), 30),
    ):
        print(f"| {title} | {measured:,.0f} | {most:,}, {verdict(round(measured) <= most)} |")
