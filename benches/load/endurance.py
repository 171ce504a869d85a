"""Long runs: reloads under load, and a soak."""

import json
import os
import signal
import subprocess
import threading
import time

from .measure import Load, number, read_wrk
from .proxies import Keyward
from .rig import LOAD_CORE, Rig, pinned, wait_for
from .upstream import Upstream

H2_CLIENTS = 8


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


def h2load(keyward: Keyward, reloads: int, *flags: str) -> int:
    """Reloads during a run, checks that all it sent was answered with 2xx, and says how many."""
    url, header = f"https://127.0.0.1:{keyward.tls_port}/extapi/1k", f"auth-token: {keyward.token}"
    with subprocess.Popen(["h2load", *flags, "-H", header, url], stdout=subprocess.PIPE) as load:
        for _ in range(reloads):
            time.sleep(0.4)
            keyward.run("reload")
        report = load.communicate()[0].decode()
    # A client that has had GOAWAY counts the next request, which it never sends, as failed.
    unsent = 0 if "--h1" in flags else H2_CLIENTS
    if number(r"(\d+) failed", report) > unsent or " 0 3xx, 0 4xx, 0 5xx" not in report:
        raise RuntimeError(f"h2load saw errors:\n{report}")
    return int(number(r"(\d+) succeeded", report))


def reloads() -> None:
    """A hundred reloads under wrk, and forty under h2load."""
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

        answered = h2load(keyward, 20, "--h1", "-c32", "-D15")
        print(f"20 reloads under h2load with HTTP/1.1: {answered:,} requests.")
        # h2load does not reconnect after GOAWAY, so each reload gets a run of its own.
        answered = sum(h2load(keyward, 1, f"-c{H2_CLIENTS}", "-m8", "-D2") for _ in range(20))
        print(f"20 reloads under h2load with HTTP/2: {answered:,} requests.")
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
