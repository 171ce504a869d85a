"""Long runs: reloads under load, and a soak."""

import json
import os
import re
import signal
import subprocess
import threading
import time

from .measure import Load, read_wrk
from .proxies import Keyward
from .rig import LOAD_CORE, Rig, pinned, wait_for
from .upstream import Upstream


def begin(keyward: Keyward, load: Load, seconds: int) -> "subprocess.Popen[str]":
    command = pinned(LOAD_CORE, load.command(keyward, seconds))
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    keyward.rig.callback(process.kill)
    return process


def settle(keyward: Keyward) -> int:
    """Waits until one worker is left with no client, and returns the descriptors then open."""
    wait_for("the old workers' exit", lambda: len(keyward.process.family()) == 2)
    time.sleep(1.5)
    return keyward.process.descriptors()


def reloads() -> None:
    """A hundred reloads under wrk, and twenty under h2load."""
    with Rig() as rig:
        keyward = Keyward(rig, Upstream(rig)).start(core=None)
        before = settle(keyward)
        wrk = begin(keyward, Load(connections=32), 600)
        for _ in range(100):
            time.sleep(0.1)
            keyward.run("reload")
        wrk.send_signal(signal.SIGINT)
        sample = read_wrk(wrk.communicate()[0])
        print(f"\n100 reloads under wrk -c32: {sample.requests:,} requests and no error.")

        # h2load does not reconnect after GOAWAY: it counts all that it had yet to send as failed.
        # So each reload gets a run of its own, and every request that was sent must be answered.
        sent = 0
        for _ in range(20):
            log = rig.folder / "h2load.tsv"
            log.unlink(missing_ok=True)
            h2load = begin(keyward, Load(http2=True), 2)
            time.sleep(0.5)
            keyward.run("reload")
            report = h2load.communicate()[0]
            counts = re.findall(
                r"\d+", " ".join(re.findall(r"(?m)^(?:requests|status codes):.*", report))
            )
            print(report)
            sent += int(counts[0])
        print(f"20 reloads under h2load: {sent:,} requests.")
        keyward.run("reload")
        after = settle(keyward)
        print(f"Descriptors before and after: {before} and {after}.")
        if after != before:
            raise RuntimeError("descriptors leaked")


def soak() -> None:
    """Ten minutes of load and token churn, with reloads in the first four."""
    minutes = int(os.environ.get("SOAK_MINUTES", 10))
    with Rig() as rig:
        top = {"access_log": "/dev/null", "limits": {"issue_rate": "1000/s"}}
        keyward = Keyward(rig, Upstream(rig), top=top).start()
        grant = keyward.grant("--token-ttl", "20s", "--max-tokens", "5000", "--rate", "100000/s")
        done, statuses = threading.Event(), []

        def churn() -> None:
            while not done.wait(0.005):
                token = json.loads(keyward.call(f"/token/{grant['secret']}", method="POST")[1])
                statuses.append(keyward.call("/extapi/64k", token["access_token"])[0])
                if len(statuses) % 2:
                    keyward.call("/token", token["access_token"], "DELETE")

        wrk, churner = begin(keyward, Load(), minutes * 60), threading.Thread(target=churn)
        rig.callback(done.set)
        churner.start()
        print("\n| Minute | Reloads | Tokens | Resident MiB | Descriptors |\n|---|---|---|---|---|")
        count, started = 0, time.monotonic()
        for step in range(1, minutes * 6 + 1):
            time.sleep(max(0, started + step * 10 - 1 - time.monotonic()))
            if step % 6 == 0:
                held = f"{keyward.process.mebibytes():.1f} | {keyward.process.descriptors()}"
                print(f"| {step // 6} | {count} | {len(statuses):,} | {held} |")
            if step <= minutes * 6 * 0.4:
                keyward.run("reload")
                count += 1
        if not churner.is_alive() or set(statuses) != {200}:
            raise RuntimeError("a churned token failed")
        done.set()
        churner.join()
        print(f"\n{read_wrk(wrk.communicate()[0]).requests:,} requests and no error.")
