"""Comparing proxies under a load, in interleaved rounds."""

import os
import statistics
from collections.abc import Mapping
from dataclasses import dataclass

from .loads import Load, Sample
from .proxies import Proxy
from .turns import take_turns

# Many short rounds cancel a shared machine's noise better than a few long ones.
ROUNDS = int(os.environ.get("ROUNDS", 15))
SECONDS = int(os.environ.get("ROUND_SECONDS", 1))


@dataclass
class Ratio:
    value: float
    # The margin of error, which is two standard errors.
    margin: float

    def __str__(self) -> str:
        return f"{self.value:.2f} ±{self.margin:.2f}"


@dataclass
class Series:
    samples: list[Sample]
    # Requests a second in each turn. If the load did not run in turns, there is a rate for each
    # round.
    rates: list[float]

    def median(self, field: str = "per_second") -> float:
        return statistics.median(float(getattr(sample, field)) for sample in self.samples)

    def spread(self, field: str) -> float:
        """Half the interquartile range, as a share of the median."""
        values = [float(getattr(sample, field)) for sample in self.samples]
        low, median, high = statistics.quantiles(values)
        return (high - low) / 2 / median

    def ratio(self, other: "Series") -> Ratio:
        """Returns the ratio of this series' total throughput to the total of `other`.

        The margin is calculated from paired rates, which cancels noise that affected both series.
        """
        ratio = sum(self.rates) / sum(other.rates)
        misses = [own - ratio * theirs for own, theirs in zip(self.rates, other.rates, strict=True)]
        error = statistics.stdev(misses) / statistics.mean(other.rates) / len(misses) ** 0.5
        return Ratio(ratio, 2 * error)


def compare(
    runs: Mapping[str, tuple[Proxy, Load]],
    rounds: int = ROUNDS,
    seconds: int = SECONDS,
    may_pause: bool = True,
) -> dict[str, Series]:
    """Verifies and warms up each proxy, and then measures them interleaved for equal times."""
    for proxy, load in runs.values():
        load.verify(proxy)
    for proxy, load in runs.values():
        load.run(proxy, seconds)
    turns = {}
    if may_pause and all(load.can_take_turns() for _, load in runs.values()):
        # The pauses between turns would count as latency. So turns measure only throughput, and a
        # few uninterrupted rounds measure the other figures.
        turns, rounds = take_turns(runs, rounds * seconds), max(rounds // 3, 2)
    samples: dict[str, list[Sample]] = {name: [] for name in runs}
    for number in range(rounds):
        for name in list(runs)[:: -1 if number % 2 else 1]:
            proxy, load = runs[name]
            samples[name].append(load.run(proxy, seconds))
    return {
        name: Series(own, turns.get(name) or [sample.per_second for sample in own])
        for name, own in samples.items()
    }


def show(title: str, results: Mapping[str, Series], base: str) -> None:
    columns = {"per_second": ",.0f", "p50_ms": ".2f", "p99_ms": ".1f", "cpu_us": ".1f"}
    print(f"\n| {title} | Ratio | Requests/s | p50 ms | p99 ms | CPU µs | MiB |\n|{'---|' * 7}")
    for name, series in results.items():
        cells = [
            f"{series.median(f):{form}} ±{series.spread(f):.0%}" for f, form in columns.items()
        ]
        memory = f"{series.median('mebibytes'):.0f} ±{series.spread('mebibytes'):.0%}"
        print(f"| {name} | {series.ratio(results[base])} | {' | '.join(cells)} | {memory} |")
