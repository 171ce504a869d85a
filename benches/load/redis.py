"""Runs a Redis or Sentinel process for a benchmark."""

import subprocess

from .rig import Rig, free_port

DURABLE = "save ''\nappendonly yes\nappendfsync always\nrepl-diskless-sync-delay 0\n"


class Redis:
    def __init__(
        self, rig: Rig, settings: str = DURABLE, core: int | None = None, program: str = "server"
    ) -> None:
        self.rig, self.core, self.program, self.port = rig, core, program, free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        config = f"bind 127.0.0.1\nport {self.port}\ndir {rig.folder}/{self.port}\n{settings}\n"
        self.config = rig.write(f"{self.port}/redis.conf", config)
        self.resume()

    def resume(self) -> None:
        self.process = self.rig.start(self.core, [f"redis-{self.program}", self.config], self.port)

    def ask(self, command: str) -> str:
        arguments = ["redis-cli", "-p", str(self.port), *command.split()]
        return subprocess.check_output(arguments, text=True)

    def info(self, field: str) -> float:
        return float(self.ask("INFO").split(f"\n{field}:")[1].split()[0])
