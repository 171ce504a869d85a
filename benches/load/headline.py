"""The figures that have a target, in under five minutes."""

from .memory import kibibytes_a_stream
from .throughput import FURTHER, MAIN, interleaved, under_limits

ROUNDS = 8

TARGETS = {
    "The real job": 1.0,
    "1 KiB, HTTPS upstream": 1.1,
    "1 KiB": 1.0,
    "64 KiB": 1.0,
    "1 MiB": 0.95,
    "64 KiB uploads": 0.8,
    "50 ms upstream, 5,000 connections": 0.8,
}


def row(title: str, measured: object, target: object, is_met: bool, more: str = "| | ") -> None:
    print(f"| {title} | {measured} | {target} | {'met' if is_met else '**missed**'} | {more}|")


def quick() -> None:
    """Keyward against nginx on each load that has a target."""
    print("\n| Load | Measured | Target | | Requests/s | CPU µs | p99 ms |\n" + "|---" * 7 + "|")
    for title, target in TARGETS.items():
        load, tls = (MAIN | FURTHER)[title]
        own, nginx = interleaved(load, tls, ("Keyward", "nginx"), ROUNDS).values()
        fields = ("per_second", "cpu_us", "p99_ms")
        pairs = "".join(f"{own.median(f):,.0f} / {nginx.median(f):,.0f} | " for f in fields)
        ratio = own.ratio(nginx)
        row(title, ratio, target, ratio.value >= target, pairs.removesuffix("| "))
        if load.connections > 1000:
            tail = own.median("p99_ms") / nginx.median("p99_ms")
            row("The same, p99", f"{tail:.2f}", "at most 1.5", tail <= 1.5)
    size = kibibytes_a_stream()
    row("Memory for an open event stream", f"{size:.0f} KiB", "32 KiB", size <= 32)
    limited = under_limits(ROUNDS + 4)
    for store in ("on SQLite", "on Redis"):
        ratio = limited[store].ratio(limited["none"])
        row(f"A rate and a quota {store}, against none", ratio, 0.95, ratio.value >= 0.95)
