"""Holds `--pace program` on block traces to the truth: it records a program on one drive, predicts
its time on another, and runs it there. docs/block-programs.md has the method and the figures.

    block_programs.py BINARY sim PROFILE [CAPTURE...]
    block_programs.py BINARY real FOLDER

`sim` runs generators and the given captures on PROFILE, and on copies of it that are ten times
faster and slower. `real` needs root. It uses two loop devices, one in memory and one in FOLDER.
"""

import csv
import os
import re
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import BINARY, run, ubjbench_json
from loop_recording import Loop, Program, attached, real_programs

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
    for name, pick in [("median", statistics.median), ("worst", max)]:
        label = f"== {title}, {len(errors['program'])} predictions: {name}"
        print(f"{label:<77}" + "".join(f"{pick(errors[pace]):12.1%}" for pace in PACES))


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
    errors: Errors, program: Program, source: Loop, target: Loop, work: Path
) -> None:
    """The true runs and the predictions take turns, because the machine's speed drifts."""
    trace, true_trace, rounds = work / "source.txt", work / "target.txt", []
    for _ in range(3):
        source.record(program, trace)
        target.record(program, true_trace)
        true_s = ubjbench_json("inspect", true_trace)["last_time_ns"] / 1e9
        flags = ["--target", target.path, "--overwrite-target", "--no-prefill"]
        rounds.append((true_s, list(predictions_s(trace, *flags))))
    true_s, predicted_s = sorted(rounds, key=lambda it: it[1][0] / it[0])[1]
    traced_s = ubjbench_json("inspect", trace)["last_time_ns"] / 1e9
    what = f"{program.name}: {traced_s:.2f} s on {source.name}, predicted on {target.name}"
    note(errors, what, true_s, predicted_s)


def real(work: Path, folder: Path) -> None:
    with attached("fast", Path("/dev/shm")) as fast, attached("slow", folder) as slow:
        errors, of_same = Errors(), Errors()
        for program in real_programs():
            for source, target in [(slow, fast), (fast, slow), (fast, fast)]:
                kept = errors if source != target else of_same
                predict_for_real(kept, program, source, target, work)
        summarise("on the other device", errors)
        summarise("on the same device, which shows what the replayer itself adds", of_same)


def main() -> None:
    if len(sys.argv) < 4 or sys.argv[2] not in ["sim", "real"]:
        sys.exit(__doc__)
    if sys.argv[2] == "real" and "HAS_OWN_MOUNTS" not in os.environ:
        # No other process may see what it mounts.
        command = ["unshare", "--mount", sys.executable, *sys.argv]
        os.execvpe("unshare", command, os.environ | {"HAS_OWN_MOUNTS": "yes"})
    print(f"{'true time':>77}" + "".join(f"{pace:>12}" for pace in PACES))
    with tempfile.TemporaryDirectory() as work:
        if sys.argv[2] == "sim":
            simulated(Path(work), sys.argv[3], sys.argv[4:])
        else:
            real(Path(work), Path(sys.argv[3]))


main()
