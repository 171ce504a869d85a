"""Long runs: reloads under load, and a soak."""

import json
import os
import signal
import subprocess
import threading
import time

from .link import Link
from .loads import Load, number, read_wrk
from .proxies import Keyward
from .rig import Rig, wait_for
from .upstream import Upstream


def settle(keyward: Keyward) -> int:
    """Waits until only one idle worker is left, and returns the number of open descriptors."""
    wait_for("the old workers' exit", lambda: len(keyward.process.family()) == 2)
    time.sleep(1.5)
    return keyward.process.descriptors()


def h2load(keyward: Keyward, reloads: int, *arguments: str) -> tuple[int, int]:
    """Reloads Keyward while h2load runs. Returns h2load's succeeded and failed request counts."""
    command = ["h2load", "-H", f"auth-token: {keyward.token}", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as load:
        for _ in range(reloads):
            time.sleep(0.4)
            keyward.run("reload")
        report = load.communicate()[0]
    if " 0 3xx, 0 4xx, 0 5xx" not in report:
        raise RuntimeError(f"h2load saw errors:\n{report}")
    return int(number(r"(\d+) succeeded", report)), int(number(r"(\d+) failed", report))


def requests_in(http2: bytearray) -> int:
    """Counts the HEADERS frames that a client sent (RFC 9113, sections 3.4 and 4.1)."""
    count, at = 0, 24
    while at < len(http2):
        count += http2[at + 3] == 1
        at += 9 + int.from_bytes(http2[at : at + 3])
    return count


def reloads_under_h2load(keyward: Keyward) -> None:
    url = f"https://127.0.0.1:{keyward.tls_port}/extapi/1k"
    answered, failed = h2load(keyward, 20, "--h1", "-c32", "-D15", url)
    print(f"20 reloads under h2load --h1: {answered:,} answered and {failed} failed.")

    # After a GOAWAY, h2load neither reconnects nor sends its queued requests, and it counts them as
    # failed. So each reload gets a separate h2load run, and a relay counts the requests that were
    # really sent.
    link = Link(keyward.rig, keyward.port)
    url = f"http://127.0.0.1:{link.port}/extapi/1k"
    answered, unsent = map(
        sum, zip(*(h2load(keyward, 1, "-c8", "-m8", "-D2", url) for _ in range(20)), strict=True)
    )
    sent = sum(map(requests_in, link.sent))
    print(f"20 reloads under h2load: {sent:,} sent, {answered:,} answered, {unsent} never sent.")
    if failed or sent != answered:
        raise RuntimeError("requests were lost")


def reloads() -> None:
    """A hundred reloads under wrk, and forty under h2load."""
    with Rig() as rig:
        keyward = Keyward(rig, Upstream(rig)).start(core=None)
        before = settle(keyward)
        wrk = Load(connections=32).begin(rig, keyward, 600)
        for _ in range(100):
            time.sleep(0.1)
            keyward.run("reload")
        wrk.send_signal(signal.SIGINT)
        sample = read_wrk(wrk.communicate()[0])
        print(f"\n100 reloads under wrk -c32: {sample.requests:,} requests and no error.")

        reloads_under_h2load(keyward)
        after = settle(keyward)
        print(f"Descriptors before and after: {before} and {after}.")
        if after != before:
            raise RuntimeError("descriptors leaked")


def soak() -> None:
    """Ten minutes of load and token churn, with reloads during the first four minutes."""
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

        wrk, churner = Load().begin(rig, keyward, minutes * 60), threading.Thread(target=churn)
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
