"""Compares throughput in short turns, so that a shared machine's noise affects all runs alike.

A shared machine's speed can change by half within a second, and wrk cannot run for less than a
second. So each load gets one long wrk run. Signals pause and resume the runs, so that only one is
active at a time, for a fraction of a second.
"""

import random
import re
import select
import signal
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from .loads import Load, read_wrk
from .proxies import Proxy
from .rig import wait_for

# The length of a turn for each body. A turn allows about ten requests on each connection.
TURN_SECONDS = {"unchecked": 0.05, "1k": 0.05, "gzip": 0.2, "1m-base64": 0.75}


class Runner:
    """A wrk process that is paused except during its turns."""

    def __init__(self, stack: ExitStack, proxy: Proxy, load: Load) -> None:
        self.load, self.wrk = load, load.begin(stack, proxy, seconds=3600)
        wait_for("wrk's first replies", lambda: self.sent() > 4 * load.connections)
        self.wrk.send_signal(signal.SIGSTOP)

    def sent(self) -> int:
        """Returns the number of requests sent so far. wrk makes one write call for each request."""
        return int(re.findall(r"syscw: (\d+)", Path(f"/proc/{self.wrk.pid}/io").read_text())[0])

    def turn(self, seconds: float) -> float:
        """Resumes wrk for `seconds`, and returns the requests a second in this turn."""
        before, started = self.sent(), time.monotonic()
        self.wrk.send_signal(signal.SIGCONT)
        time.sleep(seconds)
        self.wrk.send_signal(signal.SIGSTOP)
        took = time.monotonic() - started
        # The last request of each connection is answered in this gap, and is not counted.
        time.sleep(seconds / 5)
        return max(self.sent() - before - self.load.connections, 0) / took

    def finish(self) -> None:
        """Stops wrk, and checks that its report agrees with the count from `sent`."""
        self.wrk.send_signal(signal.SIGCONT)
        assert self.wrk.stdout
        # Repeat the signal, because wrk reports only when the signal reaches its main thread.
        while not select.select([self.wrk.stdout], [], [], 0.1)[0]:
            self.wrk.send_signal(signal.SIGINT)
        report = self.wrk.stdout.read()
        answered = read_wrk(report, all_refused=bool(self.load.bad_token)).requests
        if abs(self.sent() - answered) > 2 * self.load.connections:
            raise RuntimeError(f"wrk wrote {self.sent()} times for {answered} answers")


def take_turns(runs: Mapping[str, tuple[Proxy, Load]], seconds: float) -> dict[str, list[float]]:
    """Returns each run's rate in each of its turns. A run's turns add up to `seconds`."""
    turn = max(TURN_SECONDS.get(load.body, 0.1) for _, load in runs.values())
    chance = random.Random(1)
    rates: dict[str, list[float]] = {name: [] for name in runs}
    with ExitStack() as stack:
        runners = {name: Runner(stack, *run) for name, run in runs.items()}
        for _ in range(max(round(seconds / turn), 2)):
            for name in chance.sample(list(runs), len(runs)):
                rates[name].append(runners[name].turn(turn))
        for runner in runners.values():
            runner.finish()
    return rates
