#!/usr/bin/env python3
"""Sets ubj-plus beside ubj, and prints the figures of docs/rivals.md.

    scripts/experiments/ubj_plus.py BINARY [--tuning] [--parts] [--seed N]

Everything is simulated, at the trace's pace. --tuning keeps to the workloads that chose the constants.
"""

import argparse
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from os import cpu_count
from pathlib import Path
from statistics import geometric_mean
from typing import Any

TRACES = Path(__file__).resolve().parents[2] / "traces"
TUNING = ["gen:varmail,ops=50k", "gen:fileserver,ops=50k", "gen:postmark"]
HELD_OUT = ["gen:webproxy,ops=50k", "gen:webserver,ops=50k", "gen:iozone,pattern=random"]
HELD_OUT += ["gen:synthetic,pattern=zipf,flush-every=8"]
CAPTURES = [str(TRACES / name) for name in ("varmail", "fileserver", "webproxy", "webserver")]
SIZES = ["25%", "50%", "100%"]
PARTS = ["late-writes", "early-commits", "twins"]
FIGURES = {
    "device writes": "device.write_bytes",
    "NAND programs": "nand.page_programs",
    "p99.9": "latency_ns.response.all.p999",
    "stored to persistent memory": "pmem.copied_bytes",
    "device reads": "device.read_bytes",
}

parser = argparse.ArgumentParser()
parser.add_argument("binary")
parser.add_argument("--tuning", action="store_true")
parser.add_argument("--parts", action="store_true", help="also leave out each part in turn")
parser.add_argument("--seed", default="1")
ARGUMENTS = parser.parse_args()


def ubjbench(*words: str) -> Any:
    command = [ARGUMENTS.binary, *words, "--json", "-"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def figure(run: Any, path: str) -> float:
    for key in path.split("."):
        run = run[key]
    return max(float(run), 1)


def ratios(trace: str, size: str, flags: list[str]) -> list[float]:
    """Those of FIGURES to ubj's, and then that of the writes to the fewest possible."""
    trace += f",seed={ARGUMENTS.seed}" * trace.startswith("gen:")
    settings = ["--target", "sim", "--profile", "p5510", "--pace", "trace", "--cache-size", size]
    paper, plus = ubjbench("compare", trace, "--schemes", "ubj,ubj-plus", *settings, *flags)["runs"]
    limit = ubjbench("miss-ratio", trace, "--cache-size", str(plus["config"]["cache_bytes"]))
    fewest = limit["caches"][0]["fewest_write_bytes"]
    found = [figure(plus, path) / figure(paper, path) for path in FIGURES.values()]
    return [*found, plus["device"]["write_bytes"] / fewest]


def measure(traces: list[str], flags: list[str]) -> dict[str, list[list[float]]]:
    with ThreadPoolExecutor(cpu_count()) as pool:
        found = {it: [pool.submit(ratios, it, size, flags) for size in SIZES] for it in traces}
    return {trace: [it.result() for it in cases] for trace, cases in found.items()}


def print_row(name: str, cases: list[list[float]], pick: Any = geometric_mean) -> None:
    print(f"| {name} | {' | '.join(f'{pick(it):.2f}' for it in zip(*cases, strict=True))} |")


def print_header(first: str) -> None:
    print(f"\n| {first} | {' | '.join(FIGURES)} | writes ÷ the fewest |\n|---|" + "--:|" * 6)


def main() -> None:
    traces = TUNING if ARGUMENTS.tuning else TUNING + HELD_OUT + CAPTURES
    found = measure(traces, [])
    print_header("workload")
    for trace, cases in found.items():
        print_row(f"`{trace.replace(str(TRACES), 'traces').split(',')[0]}`", cases)
    everything = [case for cases in found.values() for case in cases]
    print_row("**all**", everything)
    if not ARGUMENTS.tuning:
        print_row("**left out of the tuning**", everything[len(TUNING) * len(SIZES) :])
    print_row("the worst single case", everything, max)
    if ARGUMENTS.parts:
        print_header("without")
        for part in PARTS:
            without = measure(traces, ["--plus-without", part])
            print_row(f"`{part}`", [case for cases in without.values() for case in cases])


main()
