#!/usr/bin/env python3
"""Does what `advise` says, and sets the real gain beside the predicted one, for docs/advise.md.

    scripts/check/advice.py BINARY [guest]

Needs root and a quiet host. A program is captured once on ext4, and `advise` is asked about it.
The program then runs untraced, in turns on the present system and with an option at its advised
size. On this machine the option is ext4's journal in memory. In a guest it is dm-writecache.
"""

import json
import mmap
import os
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


def predictions(
    command: str, volume: Path, present: System, name: str, hardware: list[str]
) -> list[Any]:
    """The option of that name, for each set of flags in `hardware`."""
    trace, costs = volume.parent / "trace.ubjt", volume.parent / "calls.toml"
    with present():
        shell(f"{BINARY} call-costs --force --dir . -o {costs}", volume)
        shell(f"{BINARY} capture --force -o {trace} -- sh -c {shlex.quote(command)}", volume)
        advise = f"{BINARY} advise {trace} --ram 1G --call-costs {costs} --json -"
        answers = [json.loads(shell(f"{advise} {flags}", volume)) for flags in hardware]
    print(answers[0]["recommendation"], file=sys.stderr)
    return [it for answer in answers for it in answer["options"] if it["name"] == name]


def compare(
    name: str, command: str, volume: Path, options: list[Any], systems: list[System]
) -> bool:
    """Prints a row, and returns whether the real gain is in the first prediction's range."""
    seconds: list[list[float]] = [[], []]
    for _ in range(ROUNDS):
        for times, system in zip(seconds, systems, strict=True):
            with system():
                times.append(run_and_sync(command, volume))
    print(name, seconds, file=sys.stderr)
    # A drive's speed drifts, so each ratio is of two runs that follow each other.
    real = median(before / after for before, after in zip(*seconds, strict=True))
    option, (low, high) = options[0], options[0]["speedup_range"]
    predicted = f"{option['speedup']:.2f}× ({low:.2f} to {high:.2f})"
    slower = f"{options[1]['speedup']:.2f}×" if options[1:] else ""
    print(f"| {name} | {option['action']} | {predicted} | {real:.2f}× | {slower} |", flush=True)
    return bool(round(low, 2) <= round(real, 2) <= round(high, 2))


def stand_in_profile(folder: Path) -> Path:
    """The real journal lies on a loop device in memory. A durable write to it stands for a fence."""
    times_ns = []
    with loop_device(Path(f"/dev/shm/ubjbench-probe-{os.getpid()}"), 8, is_filled=False) as device:
        descriptor = os.open(device, os.O_WRONLY | os.O_DIRECT | os.O_DSYNC)
        block = mmap.mmap(-1, 4096)
        for index in range(4096):
            started_ns = time.perf_counter_ns()
            os.pwrite(descriptor, block, index % 2048 * 4096)
            times_ns.append(time.perf_counter_ns() - started_ns)
        os.close(descriptor)
    latency = f"{median(times_ns):.0f}ns"
    print(f"A durable write to the stand-in takes {latency}.", file=sys.stderr)
    profile = folder / "stand-in.toml"
    profile.write_text(f'version = 1\nbase = "dram"\nfence_latency = "{latency}"\n')
    return profile


def journal_in_memory(volume: Path) -> Iterator[bool]:
    hardware = [f"--target . --memory {it}" for it in ("dram", stand_in_profile(volume.parent))]
    with loop_device(volume.parent / "image", 1536, is_filled=True) as device:
        present = partial(mounted, device, "ordered", volume)
        for name in NAMES:
            command = programs(0.3, "")[name]
            options = predictions(command, volume, present, "pmem-journal", hardware)
            mib = options[0]["persistent_bytes"] >> 20
            moved = partial(mounted, device, "jbdscm", volume, "ordered", mib)
            yield compare(name, command, volume, options, [present, moved])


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
        hardware = [f"--profile {profile} --memory dram"]
        options = predictions(command, volume, present, "writecache", hardware)
        cached = partial(write_cached, device, options[0]["persistent_bytes"], volume)
        yield compare(name, command, volume, options, [present, cached])


with tempfile.TemporaryDirectory(dir="/tmp" if "guest" in sys.argv else "/var/tmp") as folder:
    mount_point = Path(folder) / "volume"
    mount_point.mkdir()
    print("| program | option | predicted | real | for the stand-in |\n|---|---|--:|--:|--:|")
    hits = list((writecache if "guest" in sys.argv else journal_in_memory)(mount_point))
    print(f"\nThe real gain is in the range for {sum(hits)} of {len(hits)} programs.")
