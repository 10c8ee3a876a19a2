"""Holds `--pace program` on block traces to the truth: it records a program on one drive, predicts
its time on another, and runs it there. docs/block-programs.md has the method and the figures.

    block_programs.py BINARY sim PROFILE [CAPTURE...]
    block_programs.py BINARY real FOLDER

`sim` runs generators and the given captures on PROFILE, and on copies of it that are ten times
faster and slower. `real` needs root. It uses two loop devices, one in memory and one in FOLDER.
scripts/guest/block_programs.sh does the same with blktrace, on two drives of known speed.
"""

import csv
import os
import re
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from block_recording import Drive, Program, attached, delayed, real_programs
from common import BINARY, run, ubjbench_json

PACES = ["program", "no-threads", "asap", "trace"]
# None of these was run while the rules were chosen. Nor was any program of `real_programs`.
QUEUE = "gen:synthetic,requests=40k,span=2G"
GENERATORS = {
    "one thread": ["gen:fileserver,ops=20k", "gen:webserver,ops=20k"],
    "many threads": [
        "gen:varmail,ops=20k,threads=4",
        "gen:webserver,ops=20k,threads=8",
        "gen:fileserver,ops=20k,threads=50",
    ],
    "deep queue": [f"{QUEUE},read=90%,pattern=zipf", f"{QUEUE},size=8K-128K,flush-every=100"],
}
UNITS_NS = {"ns": 1, "us": 1e3, "ms": 1e6}

Errors = dict[str, list[float]]


def elapsed_s(*words: object) -> float:
    """Without the drain, in which a program no longer runs."""
    [result] = ubjbench_json("replay", *words, "--scheme", "direct")["runs"]
    return float(result["elapsed_s"] - result["drain_s"])


def predictions_s(trace: Path, *flags: object) -> Iterator[float]:
    """One for each of PACES."""
    yield elapsed_s(trace, *flags, "--pace", "program")
    table = trace.with_name("no-threads.csv")
    run(BINARY, "convert", trace, table, "--force")
    yield elapsed_s(table, *flags, "--pace", "program", "--columns", "_=thread")
    yield elapsed_s(trace, *flags, "--pace", "asap")
    yield elapsed_s(trace, *flags, "--pace", "trace")


def note(errors: Errors, what: str, true_s: float, predicted_s: list[float]) -> None:
    row = [it / true_s - 1 for it in predicted_s]
    for pace, error in zip(PACES, row, strict=True):
        errors.setdefault(pace, []).append(abs(error))
    print(f"{what:<66}{true_s:9.3f} s" + "".join(f"{it:+12.1%}" for it in row), flush=True)


def summarise(title: str, errors: Errors) -> None:
    medians = [statistics.median(errors[pace]) for pace in PACES]
    for name, row in [("median", medians), ("worst", [max(errors[pace]) for pace in PACES])]:
        label = f"== {title}, {len(errors['program'])} predictions: {name}"
        print(f"{label:<77}" + "".join(f"{it:12.1%}" for it in row))


def scaled_drive(profile: str, slowness: float) -> list[str]:
    """The flags for a drive whose every step takes `slowness` times as long."""
    flags = ["--target", "sim", "--profile", profile]
    result = ubjbench_json("replay", "gen:synthetic,requests=1", "--scheme", "direct", *flags)
    for key, value in result["runs"][0]["config"]["profile_keys"].items():
        time = re.fullmatch(r"([\d.]+) ?(ns|us|ms)", value)
        if time and key.endswith(("_time", "_overhead", "_suspend")):
            flags += ["--set", f"{key}={round(float(time[1]) * UNITS_NS[time[2]] * slowness)}ns"]
        if rate := re.fullmatch(r"([\d.]+)GB/s", value):
            flags += ["--set", f"{key}={float(rate[1]) / slowness}GB/s"]
    return flags


def as_trace(requests: Path, trace: Path) -> None:
    """Turns the rows of --requests into what a tracer under the program would have seen."""
    with requests.open() as rows, trace.open("w") as out:
        print("time_ns,op,offset_bytes,size_bytes,latency_ns,thread", file=out)
        for row in sorted(csv.DictReader(rows), key=lambda it: int(it["request"])):
            names = ["due_ns", "op", "target_offset_bytes", "len_bytes", "service_ns"]
            print(*(row[it] for it in names), max(1, int(row["thread"])), sep=",", file=out)


def simulated(work: Path, profile: str, captures: list[str]) -> None:
    programs = {kind: list(names) for kind, names in GENERATORS.items()}
    programs["captured"] = captures
    own, others = scaled_drive(profile, 1), {it: scaled_drive(profile, it) for it in [0.1, 10]}
    requests, trace, overall = work / "requests.csv", work / "trace.csv", Errors()
    for kind, names in programs.items():
        pace = ["--depth", "64"] if kind == "deep queue" else ["--pace", "program"]
        errors = Errors()
        for name in names:
            elapsed_s(name, *pace, *own, "--requests", requests, "--force")
            as_trace(requests, trace)
            for slowness, drive in others.items():
                predicted_s = list(predictions_s(trace, *drive, "--map", "identity"))
                what = f"{Path(name).name} × {slowness}"
                note(errors, what, elapsed_s(name, *pace, *drive), predicted_s)
        if errors:
            summarise(kind, errors)
        for name, values in errors.items():
            overall.setdefault(name, []).extend(values)
    summarise("all", overall)


def predict_for_real(
    errors: Errors, program: Program, drives: tuple[Drive, Drive], rounds: int, work: Path
) -> None:
    """True runs and predictions take turns, as the machine's speed drifts. The middle round counts."""
    (source, target), trace, true_trace, found = drives, work / "source", work / "target", []
    for _ in range(rounds):
        source.record(program, trace)
        target.record(program, true_trace)
        flags = ["--target", target.path, "--overwrite-target", "--no-prefill"]
        found.append((span_s(true_trace), list(predictions_s(trace, *flags))))
    true_s, predicted_s = sorted(found, key=lambda it: it[1][0] / it[0])[rounds // 2]
    what = f"{program.name}: {span_s(trace):.2f} s on {source.name}, predicted on {target.name}"
    note(errors, what, true_s, predicted_s)


def span_s(trace: Path) -> float:
    return float(ubjbench_json("inspect", trace)["last_time_ns"] / 1e9)


def real(work: Path, fast: Drive, slow: Drive, count: int, rounds: int) -> None:
    errors, of_same = Errors(), Errors()
    for program in real_programs(count):
        predict_for_real(errors, program, (slow, fast), rounds, work)
        predict_for_real(errors, program, (fast, slow), rounds, work)
        predict_for_real(of_same, program, (fast, fast), rounds, work)
    summarise("on the other drive", errors)
    summarise("on the same drive, which shows the replayer's own cost", of_same)


def main() -> None:
    if sys.argv[2:] != ["guest"] and (len(sys.argv) < 4 or sys.argv[2] not in ["sim", "real"]):
        sys.exit(__doc__)
    if sys.argv[2] == "real" and "HAS_OWN_MOUNTS" not in os.environ:
        # No other process may see what it mounts.
        command = ["unshare", "--mount", sys.executable, *sys.argv]
        os.execvpe("unshare", command, os.environ | {"HAS_OWN_MOUNTS": "yes"})
    print(f"{'true time':>77}" + "".join(f"{pace:>12}" for pace in PACES))
    with tempfile.TemporaryDirectory() as work:
        if sys.argv[2] == "sim":
            simulated(Path(work), sys.argv[3], sys.argv[4:])
        elif sys.argv[2] == "guest":
            real(Path(work), delayed(2), delayed(20), count=200, rounds=1)
        else:
            memory, folder = Path("/dev/shm"), Path(sys.argv[3])
            with attached("fast", memory) as fast, attached("slow", folder) as slow:
                real(Path(work), fast, slow, count=3000, rounds=3)


main()
