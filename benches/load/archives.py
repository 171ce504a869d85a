"""Builds archives, which the benchmarks import to fill a store quickly."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path

from .rig import Rig


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def archive_of(rig: Rig, records: Iterable[object]) -> Path:
    lines = [json.dumps(record) for record in records]
    return rig.write("archive", "\n".join([*lines, json.dumps({"sha256": digest("".join(lines))})]))
