"""Processes, ports and the two cores that a measurement runs on. Everything is on loopback."""

import itertools
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
CORES = sorted(os.sched_getaffinity(0))
PROXY_CORE, LOAD_CORE = CORES[0], CORES[-1]

Command = Sequence[str | Path]

_ports = itertools.count(10_000 + os.getpid() % 100 * 200)


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def free_port() -> int:
    return next(port for port in _ports if not is_listening(port))


def wait_for(
    what: str, holds: Callable[[], object], seconds: float = 60, every: float = 0.01
) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(what)
        time.sleep(every)


def pinned(core: int, command: Command) -> list[str | Path]:
    return ["taskset", "-c", str(core), *command]


@dataclass
class Process:
    """A server process and its child processes."""

    popen: "subprocess.Popen[bytes]"

    def family(self) -> list[Path]:
        folder = Path(f"/proc/{self.popen.pid}")
        children = (folder / f"task/{self.popen.pid}/children").read_text().split()
        return [folder, *(Path(f"/proc/{child}") for child in children)]

    def _total(self, read: Callable[[Path], float]) -> float:
        total = 0.0
        for member in self.family():
            with suppress(OSError, IndexError):  # The process may have exited.
                total += read(member)
        return total

    def cpu_seconds(self) -> float:
        def nanoseconds(member: Path) -> float:
            return sum(int(file.read_text().split()[0]) for file in member.glob("task/*/schedstat"))

        return self._total(nanoseconds) / 1e9

    def mebibytes(self, field: str = "VmRSS") -> float:
        """Returns the processes' total resident memory. With `field="VmHWM"`, sums their peaks."""

        def kibibytes(member: Path) -> float:
            return int((member / "status").read_text().split(f"{field}:")[1].split()[0])

        return self._total(kibibytes) / 1024

    def descriptors(self) -> int:
        return int(self._total(lambda member: len(os.listdir(member / "fd"))))

    def kill(self) -> None:
        if self.popen.poll() is None:
            for member in self.family():
                with suppress(ProcessLookupError):
                    os.kill(int(member.name), signal.SIGKILL)
            self.popen.wait()


class Rig(ExitStack):
    """A scratch folder, and servers that are killed when the block ends."""

    def __init__(self) -> None:
        super().__init__()
        # A command prefix, such as a profiler, for each server that is started after it is set.
        self.wrapper: list[str] = []
        # The folder is under target/ because /tmp may be in memory, where fsync costs nothing.
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir=ROOT / "target")))

    def write(self, name: str, content: str | bytes) -> Path:
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def start(
        self, core: int | None, command: Command, port: int, env: Mapping[str, str] | None = None
    ) -> Process:
        log, command = self.folder / f"{port}.log", [*self.wrapper, *command]
        with log.open("a") as output:
            popen = subprocess.Popen(
                command if core is None else pinned(core, command),
                stdout=output,
                stderr=output,
                env={**os.environ, **(env or {})},
            )
        process = Process(popen)
        self.callback(process.kill)
        wait_for(f"{command[0]} listening", lambda: popen.poll() is not None or is_listening(port))
        if popen.poll() is not None:
            raise RuntimeError(f"{command[0]} exited: {log.read_text()}")
        return process
