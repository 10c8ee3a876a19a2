#!/usr/bin/env python3
"""Sets ubj-hybrid beside its rivals, and prints the figures of docs/rivals.md.

    scripts/experiments/ubj_hybrid.py BINARY [CAPTURE...]

Everything is simulated, with Optane of an eighth of the cache. With no capture it runs the
generators that chose the constants. capture_databases.sh makes captures.
"""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from os import cpu_count
from pathlib import Path
from statistics import geometric_mean
from typing import Any

WITHOUT_SYNCS = {
    "fileserver": "gen:fileserver,ops=50k",
    "webserver": "gen:webserver,ops=50k",
    "webproxy": "gen:webproxy,ops=50k",
    "Postmark": "gen:postmark",
}
WITH_SYNCS = {
    "varmail": "gen:varmail,ops=50k",
    "varmail, `pick=random`": "gen:varmail,ops=50k,pick=random",
    "skewed blocks": "gen:synthetic,requests=50k,pattern=zipf,flush-every=8",
    "uniform blocks": "gen:synthetic,requests=50k,flush-every=8",
}
CACHES_MIB = [32, 128]
DRIVES = ["980pro", "p5510"]
RIVALS = ["nvlog", "transcm", "jbdscm", "writecache"]

Runs = dict[str, Any]


def compare(trace: str, cache_mib: int, drive: str, flags: str, scm_mib: int = 0) -> Runs:
    pace = "asap" if trace.startswith("gen:synthetic") else "program"
    settings = f"--target sim --memory optane --profile {drive} --pace {pace}"
    settings += (
        f" --cache-size {cache_mib}M --scm-size {scm_mib or cache_mib // 8}M {flags} --json -"
    )
    command = [sys.argv[1], "compare", trace, *settings.split()]
    output = subprocess.run(command, capture_output=True, check=True, timeout=60).stdout
    return {run["scheme"]: run for run in json.loads(output)["runs"]}


def written(run: Any) -> float:
    return float(run["device"]["write_bytes"])


def without_syncs(trace: str, cache_mib: int, drive: str) -> list[float]:
    ordered, ours = compare(trace, cache_mib, drive, "--schemes ordered,ubj-hybrid").values()
    read = [max(run["device"]["read_bytes"], 1) for run in (ours, ordered)]
    return [
        ours["elapsed_s"] / ordered["elapsed_s"],
        read[0] / read[1],
        ours["total_energy_j"] / ordered["total_energy_j"],
        written(ours) / written(ordered),
    ]


def with_syncs(trace: str, cache_mib: int, drive: str) -> list[float]:
    """`transcm` and `jbdscm` each count with the faster of two modes."""
    runs = compare(trace, cache_mib, drive, f"--schemes ubj-hybrid,ordered,{','.join(RIVALS)}")
    others = compare(trace, cache_mib, drive, "--schemes transcm,jbdscm --scm-mode ordered")
    seconds = {name: run["elapsed_s"] for name, run in runs.items()}
    for name, run in others.items():
        seconds[name] = min(seconds[name], run["elapsed_s"])
    ours = seconds["ubj-hybrid"]
    # A log that never fills, in case the model collects its entries later than NVLog does.
    unbounded = compare(trace, cache_mib, drive, "--schemes nvlog", scm_mib=4096)["nvlog"]
    return [
        *(ours / seconds[name] for name in ["ordered", *RIVALS]),
        ours / min(seconds[name] for name in RIVALS),
        *(written(runs["ubj-hybrid"]) / written(it) for it in (runs["nvlog"], unbounded)),
    ]


def print_row(name: str, cases: list[list[float]], pick: Any = geometric_mean) -> None:
    print(f"| {name} | {' | '.join(f'{pick(it):.2f}' for it in zip(*cases, strict=True))} |")


def print_table(traces: dict[str, str], measure: Any, columns: list[str]) -> None:
    cases = list(product(traces, CACHES_MIB, DRIVES))
    with ThreadPoolExecutor(cpu_count()) as pool:
        found = list(pool.map(lambda it: measure(traces[it[0]], *it[1:]), cases))
    print(f"\n| workload | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for name in [*traces, *DRIVES]:
        rows = [row for case, row in zip(cases, found, strict=True) if name in case]
        print_row(f"all, on `{name}`" if name in DRIVES else name, rows)
    print_row("**all**", found)
    print_row("the worst single case", found, max)


captures = {Path(path).stem: path for path in sys.argv[2:]}
if not captures:
    print_table(WITHOUT_SYNCS, without_syncs, ["time", "bytes read", "joules", "bytes written"])
times = [f"time ÷ `{name}`" for name in ["ordered", *RIVALS]]
writes = ["writes ÷ `nvlog`", "÷ `nvlog` with 4 GiB"]
print_table(captures or WITH_SYNCS, with_syncs, [*times, "÷ the best rival", *writes])
