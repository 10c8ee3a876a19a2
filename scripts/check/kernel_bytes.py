#!/usr/bin/env python3
"""Holds the models' bytes and flushes to real ext4's, and prints the tables of docs/validation.md.

    scripts/check/kernel_bytes.py BINARY [--short] [--keep FOLDER] [--only WORD]

Needs root. Each program runs under `capture` on a new ext4, and the capture goes through the model.

If the kernel frees memory meanwhile, it may write dirty data early. Such a measurement is made again.
With --short, so is one that misses its limit: a busy host moves the commits of a short run.
A fault of a model shows in every try, and fails the check.
"""

import argparse
import shlex
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

from common import BINARY, ubjbench_json
from programs import programs
from real_ext4 import counts, dirty_expire, loop_device, mounted, run_and_sync, shell

HELD = ["nojournal", "ordered", "journal"]
SHORT = ["Postmark", "overwrite and fdatasync", "SQLite, rollback", "fio, 8 threads"]
MEDIAN_BYTES, WORST_BYTES, NEGLIGIBLE_BYTES, MEDIAN_FLUSHES = 1.10, 1.35, 1e6, 1.25
LIMITS = dict.fromkeys(HELD, WORST_BYTES) | {"linux-ext4": MEDIAN_BYTES}
MOST_TRIES, MISSES_TO_FAIL = 10, 3


@dataclass
class Pair:
    real: int
    ours: int
    is_disturbed: bool

    def error(self) -> float:
        """The ratio, either way."""
        return max(self.real, self.ours, 1) / max(min(self.real, self.ours), 1)

    def is_within(self, ratio: float) -> bool:
        return self.error() <= ratio or abs(self.real - self.ours) <= NEGLIGIBLE_BYTES

    def cell(self, unit: float) -> str:
        real = self.real / unit
        digits, mark = 1 if real < 10 and unit > 1 else 0, " (disturbed)" * self.is_disturbed
        return f"{real:,.{digits}f}, {self.ours / max(self.real, 1):.2f}{mark}"


@dataclass
class Figures:
    """By the scheme that replayed the capture."""

    written: dict[str, Pair]
    flushed: dict[str, Pair]


def scanned_pages() -> int:
    """How many pages the kernel has looked at so far, in order to free memory."""
    rows = (line.split() for line in Path("/proc/vmstat").read_text().splitlines())
    return sum(int(count) for name, count in rows if name.startswith("pgscan_"))


def replay(trace: Path, *flags: str) -> tuple[int, int, bool]:
    """The bytes, the flushes, and whether the kernel freed memory during the run."""
    settings = ["--cache-size", "2G", "--dirty-expire", dirty_expire()]
    run = ubjbench_json("replay", trace, *settings, *flags, cwd=trace.parent)["runs"][0]
    device, codes = run["device"], [warning["code"] for warning in run["warnings"]]
    # A loop device has no FUA, so it takes each such write as a write and a flush.
    flushes = device["flushes"] + (device["fua_writes"] or 0)
    return device["write_bytes"], flushes, "memory-reclaimed" in codes


def measure(program: str, scheme: str, device: str, volume: Path, trace: Path) -> Figures:
    capture = f"{BINARY} capture --force -o {trace} -- sh -c {shlex.quote(program)}"
    with mounted(device, scheme, volume):
        before, scanned_before = counts(device), scanned_pages()
        run_and_sync(capture, volume)
        real = [now - then for now, then in zip(counts(device), before, strict=True)]
        was_scanned = scanned_pages() != scanned_before
    ways = {scheme: ["--target", "sim"]}
    ways |= {"linux-ext4": ["--pace", "trace"]} if scheme == "ordered" else {}
    figures = Figures({}, {})
    for way, flags in ways.items():
        written, flushes, was_reclaimed = replay(trace, "--scheme", way, *flags)
        figures.written[way] = Pair(real[0], written, was_scanned or was_reclaimed)
        figures.flushed[way] = Pair(real[1], flushes, was_scanned or was_reclaimed)
    return figures


def missed(written: dict[str, Pair]) -> list[str]:
    """A disturbed figure proves nothing."""
    judged = {way: pair for way, pair in written.items() if way in LIMITS and not pair.is_disturbed}
    return [way for way, pair in judged.items() if not pair.is_within(LIMITS[way])]


def settle(name: str, once: Callable[[], Figures], most_misses: int) -> Figures:
    """The last undisturbed figures, or disturbed ones if there are no others."""
    undisturbed: list[Figures] = []
    for _ in range(MOST_TRIES):
        figures = once()
        print(name, figures, file=sys.stderr)
        if any(pair.is_disturbed for pair in figures.written.values()):
            continue
        undisturbed.append(figures)
        if not missed(figures.written) or len(undisturbed) == most_misses:
            break
    return undisturbed[-1] if undisturbed else figures


def print_table(title: str, rows: dict[str, dict[str, Pair]], unit: float) -> None:
    columns = list(next(iter(rows.values())))
    print(f"\n{title}\n\n| program | {' | '.join(f'`{it}`' for it in columns)} |")
    print("|---|" + "--:|" * len(columns))
    for name, row in rows.items():
        print(f"| {name} | {' | '.join(row[it].cell(unit) for it in columns)} |")


def judge(written: dict[str, dict[str, Pair]], flushed: dict[str, dict[str, Pair]]) -> list[str]:
    misses = []
    for what, rows, limit in [
        ("bytes", written, MEDIAN_BYTES),
        ("flushes", flushed, MEDIAN_FLUSHES),
    ]:
        error = median(row[scheme].error() for row in rows.values() for scheme in HELD)
        print(f"\nThe median error in {what} is {error - 1:.1%}.")
        misses += [f"the median of {what}"] * (error > limit)
    for name, row in written.items():
        misses += [f"{name} under {way}" for way in missed(row)]
    return misses


def main(work: Path) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("binary")
    parser.add_argument(
        "--short", action="store_true", help="four programs, at a tenth of the size"
    )
    parser.add_argument("--keep", type=Path, default=work, help="a folder for the captures")
    parser.add_argument("--only", default="", help="only the programs with this in their names")
    arguments = parser.parse_args()
    volume, tree = work / "volume", work / "tree.tar"
    volume.mkdir()
    shell(f"tar -cf {tree} -C /usr include")
    chosen = programs(0.1 if arguments.short else 1, str(tree))
    names = [it for it in (SHORT if arguments.short else chosen) if arguments.only in it]
    written: dict[str, dict[str, Pair]] = {name: {} for name in names}
    flushed: dict[str, dict[str, Pair]] = {name: {} for name in names}
    with loop_device(work / "image", 4096, is_filled=False) as device:
        for name in names:
            for scheme in HELD + ["jbdscm"] * (not arguments.short):
                trace = arguments.keep.resolve() / f"{list(chosen).index(name)}-{scheme}.ubjt"
                once = partial(measure, chosen[name], scheme, device, volume, trace)
                figures = settle(name, once, MISSES_TO_FAIL if arguments.short else 1)
                written[name] |= figures.written
                flushed[name] |= figures.flushed
    print_table("Bytes written: the kernel's MB, then ours divided by that", written, 1e6)
    print_table("Flushes: the kernel's count, then ours divided by that", flushed, 1)
    if misses := judge(written, flushed):
        sys.exit(f"MISSED: {'; '.join(misses)}")


with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
    main(Path(folder))
