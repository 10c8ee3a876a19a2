"""Runs ubjbench and its peers in turn, and prints medians."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

TARGET = Path(__file__).resolve().parents[2] / "target"
BINARY = TARGET / "release" / "ubjbench"
# On a shared machine a median of five can miss by 15%, which is more than most peers differ by.
PEER_ROUNDS = 11
OWN_ROUNDS = 5
# For pairs that take ten seconds or more, so that the whole script stays under 30 minutes.
SLOW_ROUNDS = 3
# fio can spin for ever on a paced replay.
TIMEOUT_S = 180

Figures = dict[str, float]


@dataclass
class Process:
    output: str
    wall_s: float
    cpu_s: float
    peak_mib: float


def children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(*words: object) -> Process:
    # A child of this process would start with this process's peak memory, and one of time's does not.
    command = [
        "/usr/bin/time",
        "-f",
        "%M",
        "timeout",
        "-s",
        "KILL",
        str(TIMEOUT_S),
        *map(str, words),
    ]
    cpu_before_s, started_s = children_cpu_s(), time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    wall_s, cpu_s = time.perf_counter() - started_s, children_cpu_s() - cpu_before_s
    if done.returncode != 0:
        sys.exit(f"FAILED: {' '.join(command)}\n{done.stderr}")
    return Process(done.stdout, wall_s, cpu_s, int(done.stderr.split()[-1]) / 1024)


def replay(trace: object, flags: str, binary: object = BINARY) -> tuple[Any, Process]:
    process = run(binary, "replay", trace, *flags.split(), "--json", "-")
    return json.loads(process.output)["runs"][0], process


def fio(flags: str) -> tuple[Any, Process]:
    process = run("fio", "--name=peer", "--output-format=json", "--group_reporting", *flags.split())
    return json.loads(process.output[process.output.index("{") :])["jobs"][0], process


def generate(recipe: str, path: str) -> str:
    run(BINARY, "generate", recipe, "-o", path, "--force")
    return path


def in_turns(
    title: str,
    names: str,
    first: Callable[[], Figures],
    second: Callable[[], Figures],
    targets: dict[str, str],
    round_count: int = PEER_ROUNDS,
) -> None:
    """Each goes first in turn. A ratio is the first's figure over the second's, in the same round."""
    rounds = []
    for index in range(round_count):
        rounds.append((first(), second()) if index % 2 else (second(), first())[::-1])
    print(f"{title} ({names})")
    for key in rounds[0][0]:
        line = f"  {key:28}{median(pair[0][key] for pair in rounds):12.5g}"
        if key in rounds[0][1]:
            line += f"{median(pair[1][key] for pair in rounds):12.5g}"
            if ratios := [pair[0][key] / pair[1][key] for pair in rounds if pair[1][key] > 0]:
                line += f"   ratio {median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        print(line + (f"   target: {targets[key]}" if key in targets else ""), flush=True)
