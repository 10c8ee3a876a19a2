#!/usr/bin/env python3
"""Sets the gains that `--pace program` predicts beside real ones, for docs/validation.md.

    scripts/check/kernel_times.py BINARY [--scale SHARE] [--rounds N] [--keep FOLDER] [--only WORD]

Needs root and a quiet host. A program is captured once, on ext4 with data=ordered. In each round it
then runs untraced, and its capture is replayed on the same loop device. Both end with a sync.
"""

import argparse
import shlex
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median

from common import BINARY, run, ubjbench_json
from programs import programs
from real_ext4 import dirty_expire, loop_device, mounted, run_and_sync, shell

NAMES = ["Postmark", "SQLite, rollback", "SQLite, WAL", "fio, 8 threads", "Redis"]
HELD = ["journal", "ordered"]
# Pairs of runs without and with ext4's journal in memory: the model's, and the kernel's.
MOVED = [("ordered", "jbdscm"), ("linux-ext4", "linux-ext4-extjournal")]
MEDIAN_TIME, COMMITS = 0.25, 0.35


def one_round(command: str, trace: Path, device: str, volume: Path) -> dict[str, float]:
    seconds = {}
    settings = f"--pace program --cache-size 2G --dirty-expire {dirty_expire()}"
    settings += f" --call-costs {volume.parent}/calls.toml --scm-mode ordered --scm-size 64M"
    for scheme in [*HELD, "ubj", "jbdscm", *MOVED[1]]:
        if scheme in HELD:
            with mounted(device, scheme, volume):
                seconds[f"real {scheme}"] = run_and_sync(command, volume)
        flags = f"--scheme {scheme} {settings} --target {device} --overwrite-target".split()
        result = ubjbench_json("replay", trace, *flags, cwd=volume.parent)
        seconds[scheme] = result["runs"][0]["elapsed_s"]
    with tempfile.TemporaryDirectory(dir="/dev/shm") as in_memory:
        seconds["tmpfs"] = run_and_sync(command, Path(in_memory))
    return seconds


def commits_ratio(work: Path) -> float:
    flags = "--schemes journal,linux-ext4-journal --pace program --cache-size 1G --repeat 3"
    runs = ubjbench_json("compare", "gen:varmail,threads=16", *flags.split(), cwd=work)["runs"]
    ours, real = (
        median(run["cache"]["commits"] for run in runs if run["scheme"] == scheme)
        for scheme in ("journal", "linux-ext4-journal")
    )
    print(f"\nOn varmail with 16 threads, journal made {ours} commits and real ext4 made {real}.")
    return float(ours / real)


def main(work: Path) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("binary")
    parser.add_argument("--scale", type=float, default=0.5, help="of the programs' full sizes")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--keep", type=Path, default=work, help="a folder for the captures")
    parser.add_argument("--only", default="", help="only the programs with this in their names")
    arguments = parser.parse_args()
    volume, errors, misses = work / "volume", [], []
    volume.mkdir()
    print(
        "| program | `journal`: real s, predicted ÷ real | `ordered` | UBJ's predicted gain", end=""
    )
    print(" over `journal` | real gain on tmpfs | journal in memory: predicted gain | real gain |")
    print("|---|" + "--:|" * 6)
    with loop_device(work / "image", 1536, is_filled=True) as device:
        with mounted(device, "ordered", volume):
            run(BINARY, "call-costs", "--dir", volume, "-o", work / "calls.toml")
        for name in (it for it in NAMES if arguments.only in it):
            command = programs(arguments.scale, "")[name]
            trace = arguments.keep.resolve() / f"timed-{NAMES.index(name)}.ubjt"
            with mounted(device, "ordered", volume):
                shell(
                    f"{BINARY} capture --force -o {trace} -- sh -c {shlex.quote(command)}", volume
                )
            rounds = defaultdict(list)
            for _ in range(arguments.rounds):
                for key, seconds in one_round(command, trace, device, volume).items():
                    rounds[key].append(seconds)
            print(name, {k: [round(it, 3) for it in v] for k, v in rounds.items()}, file=sys.stderr)
            took = {key: median(values) for key, values in rounds.items()}
            ratios = {it: took[it] / took[f"real {it}"] for it in HELD}
            errors += [abs(ratio - 1) for ratio in ratios.values()]
            cells = [f"{took[f'real {it}']:.2f}, {ratios[it]:.2f}" for it in HELD]
            gains = [took["journal"] / took["ubj"], took["real journal"] / took["tmpfs"]]
            gains += [took[before] / took[after] for before, after in MOVED]
            print(f"| {name} | {' | '.join(cells + [f'{it:.1f}×' for it in gains])} |", flush=True)
            # The noise is what the rounds themselves spread over.
            least_gain = min(rounds["journal"]) / max(rounds["ubj"])
            if least_gain > max(rounds["real journal"]) / min(rounds["tmpfs"]):
                misses.append(f"UBJ's gain on {name}")
    print(f"\nThe median error in run time is {median(errors):.1%}.")
    misses += ["the median run time"] * (median(errors) > MEDIAN_TIME)
    misses += ["varmail's commits"] * (abs(commits_ratio(work) - 1) > COMMITS)
    if misses:
        sys.exit(f"MISSED: {'; '.join(misses)}")


with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
    main(Path(folder))
