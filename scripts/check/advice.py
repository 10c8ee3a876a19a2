#!/usr/bin/env python3
"""Does what `advise` says, and sets the real gain beside the predicted one, for docs/advise.md.

    scripts/check/advice.py BINARY [guest]

Needs root and a quiet host. A program is captured once on ext4, and `advise` is asked about it.
The program then runs untraced, in turns on the present system and with an option at its advised
size. On this machine the option is ext4's journal in memory. In a guest it is dm-writecache.
"""

import json
import shlex
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from block_recording import delayed
from common import BINARY
from programs import programs, sqlite
from real_ext4 import loop_device, mounted, run_and_sync, shell

ROUNDS = 5 if "guest" in sys.argv else 15
NAMES = ["Postmark", "SQLite, rollback", "SQLite, WAL", "fio, 8 threads", "Redis"]
System = Callable[[], AbstractContextManager[None]]


def advice_for(command: str, volume: Path, present: System, drive: str) -> Any:
    trace, costs = volume.parent / "trace.ubjt", volume.parent / "calls.toml"
    with present():
        shell(f"{BINARY} call-costs --force --dir . -o {costs}", volume)
        shell(f"{BINARY} capture --force -o {trace} -- sh -c {shlex.quote(command)}", volume)
        # DRAM stands in for persistent memory in the real runs too.
        flags = f"{drive} --ram 1G --memory dram --call-costs {costs} --json -"
        return json.loads(shell(f"{BINARY} advise {trace} {flags}", volume))


def option_in(advice: Any, name: str) -> Any:
    return next(it for it in advice["options"] if it["name"] == name)


def compare(name: str, command: str, volume: Path, option: Any, systems: list[System]) -> bool:
    """Prints a row, and returns whether the real gain is in the range."""
    seconds: list[list[float]] = [[], []]
    for _ in range(ROUNDS):
        for times, system in zip(seconds, systems, strict=True):
            with system():
                times.append(run_and_sync(command, volume))
    print(name, seconds, file=sys.stderr)
    # A drive's speed drifts, so each ratio is of two runs that follow each other.
    real = median(before / after for before, after in zip(*seconds, strict=True))
    low, high = option["speedup_range"]
    predicted = f"{option['speedup']:.2f}× ({low:.2f} to {high:.2f})"
    print(f"| {name} | {option['action']} | {predicted} | {real:.2f}× |", flush=True)
    return bool(low <= real <= high)


def journal_in_memory(volume: Path) -> Iterator[bool]:
    with loop_device(volume.parent / "image", 1536, is_filled=True) as device:
        present = partial(mounted, device, "ordered", volume)
        for name in NAMES:
            command = programs(0.3, "")[name]
            option = option_in(advice_for(command, volume, present, "--target ."), "pmem-journal")
            mib = option["persistent_bytes"] >> 20
            moved = partial(mounted, device, "jbdscm", volume, "ordered", mib)
            yield compare(name, command, volume, option, [present, moved])


@contextmanager
def write_cached(origin: str, size_bytes: int, volume: Path) -> Iterator[None]:
    create = "dmsetup create --noudevsync"
    shell(f"{create} small --table '0 {size_bytes // 512} linear /dev/pmem0 0'; dmsetup mknodes")
    shell("dd if=/dev/zero of=/dev/mapper/small bs=4K count=1 oflag=direct")
    table = f"0 $(blockdev --getsz {origin}) writecache p {origin} /dev/mapper/small 4096 0"
    shell(f'{create} cached --table "{table}"; dmsetup mknodes')
    with mounted("/dev/mapper/cached", "ordered", volume):
        yield
    shell("dmsetup message cached 0 flush; dmsetup remove --noudevsync --retry cached small")


def writecache(volume: Path) -> Iterator[bool]:
    shell("ndctl create-namespace -f -e namespace0.0 -m fsdax")
    time.sleep(2)
    device = str(delayed(2).path)
    present = partial(mounted, device, "ordered", volume)
    profile = volume.parent / "drive.toml"
    with present():
        shell(f"{BINARY} calibrate -o {profile}", volume)
    commands = {
        "SQLite, rollback": sqlite("", 300),
        "SQLite, WAL": sqlite("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;", 1500),
    }
    for name, command in commands.items():
        advice = advice_for(command, volume, present, f"--profile {profile}")
        print(name, advice["recommendation"], file=sys.stderr)
        option = option_in(advice, "writecache")
        cached = partial(write_cached, device, option["persistent_bytes"], volume)
        yield compare(name, command, volume, option, [present, cached])


with tempfile.TemporaryDirectory(dir="/tmp" if "guest" in sys.argv else "/var/tmp") as folder:
    mount_point = Path(folder) / "volume"
    mount_point.mkdir()
    print("| program | option | predicted | real |\n|---|---|--:|--:|")
    hits = list((writecache if "guest" in sys.argv else journal_in_memory)(mount_point))
    print(f"\nThe real gain is in the range for {sum(hits)} of {len(hits)} programs.")
