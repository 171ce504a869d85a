"""Runs wrk and h2load against a proxy, and parses their reports."""

import re
import statistics
import subprocess
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass

from .proxies import Proxy
from .rig import LOAD_CORE, ROOT, pinned
from .upstream import BODIES


def json_file(size: str) -> str:
    """Writes the body that post.lua would send to a file for h2load, and returns the path."""
    frame, path = '{"model":"small","max_tokens":9,"input":"%s"}', ROOT / f"target/post-{size}.json"
    path.write_text(frame % ("x" * (int(size) - len(frame) + 2)))
    return str(path)


@dataclass
class Sample:
    requests: int
    per_second: float
    p50_ms: float
    p99_ms: float
    cpu_us: float = 0
    mebibytes: float = 0


@dataclass(frozen=True)
class Load:
    body: str = "1k"
    connections: int = 64
    http2: bool = False
    # Whether the client uses HTTP/1.1 over TLS.
    tls: bool = False
    # The name of a script in benches/wrk, and the script's argument.
    script: tuple[str, str] | None = None
    path: str = ""
    # If set, this token is sent instead of the valid token, and every request must be refused.
    bad_token: str = ""

    def can_take_turns(self) -> bool:
        """Whether `take_turns` can measure this load.

        The load must use wrk with few connections, and send each request in one small write.
        """
        is_small = not self.script or self.script[0] != "post.lua" or self.script[1] == "1024"
        return not (self.http2 or self.tls) and is_small and self.connections <= 64

    def command(self, proxy: Proxy, seconds: int) -> list[str]:
        path, header = self.path or f"/extapi/{self.body}", self.bad_token or proxy.token
        common = ["-H", f"auth-token: {header}"]
        if self.http2:
            url = f"https://127.0.0.1:{proxy.tls_port}{path}"
            if self.script:
                common += ["-H", "content-type: application/json", "-d", json_file(self.script[1])]
            return ["h2load", "-c8", f"-m{self.connections // 8}", f"-D{seconds}", *common, url]
        command = ["wrk", "-t1", f"-c{self.connections}", f"-d{seconds}", "--timeout=30s", "-L"]
        scheme, port = ("https", proxy.tls_port) if self.tls else ("http", proxy.port)
        command += [*common, f"{scheme}://127.0.0.1:{port}{path}"]
        if self.script:
            command += ["-s", str(ROOT / "benches/wrk" / self.script[0]), "--", self.script[1]]
        return command

    def begin(self, stack: ExitStack, proxy: Proxy, seconds: int) -> "subprocess.Popen[str]":
        """Starts the load generator in the background. Closing `stack` kills it."""
        command = pinned(LOAD_CORE, self.command(proxy, seconds))
        process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        stack.callback(process.kill)
        return process

    def run(self, proxy: Proxy, seconds: int) -> Sample:
        command, times = self.command(proxy, seconds), ROOT / "target/h2load.tsv"
        if self.http2:
            times.unlink(missing_ok=True)
            command.append(f"--log-file={times}")
        before = proxy.process.cpu_seconds()
        report = subprocess.check_output(pinned(LOAD_CORE, command), text=True)
        cpu = proxy.process.cpu_seconds() - before
        if self.http2:
            sample = read_h2load(report, times.read_text())
        else:
            sample = read_wrk(report, all_refused=bool(self.bad_token))
        sample.cpu_us, sample.mebibytes = cpu / sample.requests * 1e6, proxy.process.mebibytes()
        return sample

    def verify(self, proxy: Proxy) -> None:
        """Checks that the proxy returns the upstream's body, and refuses a wrong token."""
        path = f"/extapi/{self.body}"
        if proxy.call(path) != (200, BODIES[self.body]) or proxy.call(path, "wrong")[0] != 401:
            raise RuntimeError(f"wrong answers on port {proxy.port}")


UNKNOWN_TOKENS = Load(bad_token="kw_" + "0" * 43)


def claims_at(grant: Mapping[str, str]) -> Load:
    return Load(script=("post.lua", "0"), path=f"/token/{grant['secret']}")


def number(pattern: str, report: str) -> float:
    found = re.search(pattern, report)
    return float(found[1]) if found else 0


def read_wrk(report: str, all_refused: bool = False) -> Sample:
    def percentile(rank: int) -> float:
        value, unit = re.findall(rf" {rank}%\s+([\d.]+)(us|ms|s)", report)[0]
        return float(value) * {"us": 0.001, "ms": 1, "s": 1000}[unit]

    requests = int(number(r"(\d+) requests in", report))
    refused = number(r"Non-2xx or 3xx responses: (\d+)", report)
    if not requests or "Socket errors" in report or refused != (requests if all_refused else 0):
        raise RuntimeError(f"wrk saw errors:\n{report}")
    rate = number(r"Requests/sec:\s+([\d.]+)", report)
    return Sample(requests, rate, percentile(50), percentile(99))


def read_h2load(report: str, log: str) -> Sample:
    if "0 failed, 0 errored" not in report or " 0 4xx, 0 5xx" not in report:
        raise RuntimeError(f"h2load saw errors:\n{report}")
    millis = [int(line.split()[2]) / 1000 for line in log.splitlines()]
    ranks = statistics.quantiles(millis, n=100)
    return Sample(len(millis), number(r"([\d.]+) req/s", report), ranks[49], ranks[98])
