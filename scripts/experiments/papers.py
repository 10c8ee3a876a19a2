#!/usr/bin/env python3
"""Redoes the papers' experiments, and prints the figures that docs/papers.md quotes.

    scripts/experiments/papers.py BINARY OUT [--full] [--target PATH [--overwrite-target]] [--pmem PATH]

The flags go to `sweep`. Each experiment gets a folder in OUT with its report, and running again
resumes. The charts of docs/papers.md go to OUT/charts.
Measured runs use a scratch file in the current folder unless told otherwise.
It needs root, as real ext4 runs beside the models.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import Any

EXPERIMENTS = Path(__file__).resolve().parents[2] / "results" / "papers"
SHOWN = {
    "ubj-writes": ["device.write_bytes"],
    "ubj-cache-size": ["cache.misses", "cache.hit_ratio", "cache.mean_frozen_share", "cache.max_frozen_share", "frozen_hit_share"],
    "ubj-filebench": ["throughput.ops_per_s", "device.write_bytes", "latency_ns.service.all.p999"],
    "ubj-iozone": ["throughput.mib_per_s"],
    "ubj-postmark": ["throughput.mib_per_s", "device.write_bytes"],
    "ubj-commit-period": ["latency_ns.service.all.mean", "device.write_bytes"],
    "transcm-postmark": ["throughput.ops_per_s", "device.write_bytes"],
    "transcm-commit-period": ["throughput.ops_per_s"],
    "ssd-table-3": ["latency_ns.service.all.mean", *(f"energy_j.{part}" for part in ["flash", "cpu", "dram", "bus", "total"])],
    "ssd-page-size": ["latency_ns.service.all.mean", "latency_ns.response.all.mean", "energy_j.total"],
    "energy": ["energy_j.total", "nand.page_programs", "latency_ns.response.all.p999"],
}  # fmt: skip
# Each chart's experiment, and its flags for `report --figure`.
CHARTS = {
    "misses": ("ubj-cache-size", "--width page --metrics misses,cache.mean_frozen_share"),
    "frozen": (
        "ubj-cache-size",
        "--metrics frozen-over-time --only cache-size=70% --only trace=fileserver",
    ),
    "filebench": ("ubj-filebench", "--width page --metrics throughput,writes"),
    "scm-size": ("transcm-postmark", "--metrics throughput"),
    "schemes": ("energy", "--width page --metrics energy,programs --only pace=program"),
    "tails": ("energy", "--width page --metrics p999 --only pace=trace"),
}


def figure(run: Any, path: str) -> float | None:
    if path == "frozen_hit_share":
        return float(run["cache"]["frozen_hits"] / run["cache"]["hits"])
    for key in path.split("."):
        run = run[key]
    return None if run is None else float(run)


def print_figures(folder: Path) -> None:
    cases: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for run in json.loads((folder / "result.json").read_text())["runs"]:
        cases[", ".join(run["labels"].values())][run["scheme"]].append(run)
    for path in SHOWN[folder.name]:
        print(f"\n{folder.name}: {path}, medians")
        for title, schemes in cases.items():
            values = {
                name: [it for run in runs if (it := figure(run, path)) is not None]
                for name, runs in schemes.items()
            }
            print(
                f"  {title:24}"
                + "".join(f"  {name} {median(its):.5g}" for name, its in values.items() if its)
            )


def recovery_ms(binary: str, scheme: str, kill_after_s: float) -> tuple[float, float]:
    """Until the scheme can serve again, and until everything is at home."""
    with (
        tempfile.TemporaryDirectory(dir=".") as folder,
        tempfile.TemporaryDirectory(dir="/dev/shm") as shm,
    ):
        files = ["--pmem", f"{shm}/pool", "--target", f"{folder}/target"]
        flags = f"--scheme {scheme} --cache-size 64M --journal-size 64M --scm-size 64M --pace trace --speed 10"
        command = [
            binary,
            "replay",
            "gen:postmark,files=5000,transactions=200k",
            *flags.split(),
            *files,
        ]
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as child:
            next(line for line in child.stderr or [] if "will take" in line)
            time.sleep(kill_after_s)
            child.kill()
        outcome = json.loads(subprocess.check_output([binary, "recover", *files, "--json", "-"]))
    return 1e3 * outcome["open_s"], 1e3 * outcome["elapsed_s"]


def print_recovery(binary: str) -> None:
    """TranSCM's Table 1 needs kills, which an experiment file cannot ask for."""
    print("\ntranscm-recovery: least, median and most ms of 7 kills in Postmark, with 64 MiB")
    for scheme in ["journal", "jbdscm", "transcm", "ubj", "ubj-plus", "nvlog"]:
        moments = random.Random(1)
        opened, at_home = zip(
            *(recovery_ms(binary, scheme, moments.uniform(1.5, 3.5)) for _ in range(7)), strict=True
        )
        spans = [f"{min(ms):.3g}, {median(ms):.3g}, {max(ms):.3g}" for ms in (opened, at_home)]
        print(f"  {scheme:10} to serve again {spans[0]}; until at home {spans[1]}")


def main() -> None:
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    binary, out, flags = os.path.abspath(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]
    started_s = time.monotonic()
    for name in SHOWN:
        sweep = [binary, "sweep", f"{EXPERIMENTS}/{name}.toml", "--out", f"{out}/{name}", *flags]
        subprocess.run(sweep, stdout=subprocess.DEVNULL, check=True)
        print_figures(out / name)
    (out / "charts").mkdir(exist_ok=True)
    for chart, (name, contents) in CHARTS.items():
        report = [binary, "report", f"{out}/{name}", "--figure", f"{out}/charts/{chart}.svg"]
        subprocess.run(
            [*report, "--force", *contents.split()], stdout=subprocess.DEVNULL, check=True
        )
    print_recovery(binary)
    print(f"\nIt took {(time.monotonic() - started_s) / 60:.1f} minutes.")


main()
