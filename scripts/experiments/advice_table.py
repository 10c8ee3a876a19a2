#!/usr/bin/env python3
"""Prints the table of docs/advise.md.

scripts/experiments/advice_table.py BINARY TRACE...
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

TIMEOUT_S = 600


def short(ratio: float) -> str:
    return f"{ratio:.1f}" if ratio < 9.95 else f"{ratio:.0f}"


def cell(advice: Any, key: str) -> str:
    option = next((it for it in advice["options"] if it["name"] == advice[key]), None)
    if option is None:
        return "nothing"
    mib = (option["persistent_bytes"] + option["added_dram_bytes"]) >> 20
    size = f", {mib} MiB" if mib else ""
    low, high = map(short, option["speedup_range"])
    life = f", life {short(option['life_ratio'])}×" if option["life_ratio"] else ""
    return f"`{option['name']}`{size}: {short(option['program_speedup'])}× ({low} to {high}){life}"


print("| trace | drive | waits for syncs | limit | recommended | of today's options |")
print("|---|---|--:|--:|---|---|")
for trace in sys.argv[2:]:
    for drive in ["980pro", "p5510"]:
        command = [sys.argv[1], "advise", trace, "--profile", drive, "--ram", "1G", "--json", "-"]
        done = subprocess.run(command, stdout=subprocess.PIPE, timeout=TIMEOUT_S, check=True)
        found = json.loads(done.stdout)
        syncs = found["time"]["sync_waits_s"] / found["time"]["elapsed_s"]
        limit = f"{short(found['speedup_limit'])}×" if found["speedup_limit"] else "-"
        is_same = found["recommended"] == found["recommended_today"]
        today = "the same" if is_same else cell(found, "recommended_today")
        today = today if found["recommended"] else ""
        start = f"| {Path(trace).stem} | `{drive}` | {syncs:.0%} | {limit} |"
        print(f"{start} {cell(found, 'recommended')} | {today} |", flush=True)
