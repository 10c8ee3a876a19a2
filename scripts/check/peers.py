"""The readers and writers against blkparse, fio and the real compressors."""

import csv
import json
import statistics
import tempfile
from pathlib import Path
from typing import Any

from common import BINARY, TRACES, expect, run, ubjbench_json

TOTALS = ["reads", "read_bytes", "writes", "write_bytes"]


def check_blkparse(name: str, work: Path) -> None:
    """A set, blkparse's merged dump of it, and blkparse's text all hold the same requests."""
    text, dump = work / f"{name}.txt", work / f"{name}.bin"
    run("blkparse", "-D", TRACES / name, "-i", name, "-o", text, "-d", dump)
    for events in "QDC":
        ours, *theirs = (
            ubjbench_json("inspect", path, "--events", events)["fingerprint"]
            for path in (TRACES / name, text, dump)
        )
        expect(f"blkparse's text and dump of {name}, {events} events", theirs, [ours, ours])


def check_latencies(name: str, work: Path) -> None:
    """btt matches each queued request to its completion too, and gives the mean and the largest."""
    dump = work / f"{name}.bin"
    run("blkparse", "-D", TRACES / name, "-i", name, "-O", "-d", dump)
    lines = run("btt", "-i", dump, cwd=work).decode().splitlines()
    _, _, mean_s, most_s, _ = next(line for line in lines if line.startswith("Q2C")).split()
    for path in (TRACES / name, dump):
        rows = csv.DictReader(
            run(BINARY, "convert", path, "-", "--to", "csv").decode().splitlines()
        )
        ours_s = [int(row["latency_ns"]) / 1e9 for row in rows if row["op"] != "flush"]
        ratios = [statistics.mean(ours_s) / float(mean_s), max(ours_s) / float(most_s)]
        expect(f"latencies of {path.name} over btt's", [round(it, 2) for it in ratios], [1, 1])


def fio(work: Path, *options: str) -> Any:
    output = run("fio", "--name=job", "--output-format=json", *options, cwd=work)
    return json.loads(output[output.index(b"{") :])["jobs"][0]


def fio_totals(job: Any) -> list[int]:
    return [job[side][key] for side in ("read", "write") for key in ("total_ios", "io_bytes")]


def check_fio_replays_ours(name: str, work: Path) -> None:
    log = work / "ours.iolog"
    run(BINARY, "convert", name, log, "--force")
    trace = ubjbench_json("inspect", name)
    with (work / "target").open("wb") as target:
        target.truncate(1 << 31)
    job = fio(work, f"--read_iolog={log}", "--replay_redirect=target", "--replay_no_stall=1")
    expect(f"fio replays {Path(name).name}", fio_totals(job), [trace[key] for key in TOTALS])
    flushes = trace["flushes"] + trace["fua_writes"]
    expect("  and its flushes", job["sync"]["lat_ns"]["N"], flushes)


def check_we_read_fios(work: Path) -> None:
    options = ["--rw=randrw", "--size=8M", "--bsrange=512-64k", "--fsync=7", "--filename=data"]
    job = fio(work, *options, "--write_iolog=theirs.iolog")
    trace = ubjbench_json("inspect", work / "theirs.iolog")
    expect("a log that fio wrote", [trace[key] for key in TOTALS], fio_totals(job))
    expect("  and its flushes", trace["flushes"], job["sync"]["lat_ns"]["N"])


def check_compressors(plain: Path) -> None:
    wanted = ubjbench_json("inspect", plain)["fingerprint"]
    for command in (["gzip"], ["zstd", "--long=28"], ["xz", "-1", "-T2", "--block-size=100k"]):
        packed = run(*command, stdin=plain.read_bytes())
        found = ubjbench_json("inspect", "-", stdin=packed)["fingerprint"]
        expect(f"{plain.name} through {command[0]}", found, wanted)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        for name in ("varmail", "fileserver-journal"):
            check_blkparse(name, work)
        check_latencies("webserver", work)
        check_compressors(work / "varmail.bin")
        check_compressors(work / "varmail.txt")
        check_fio_replays_ours(str(TRACES / "varmail"), work)
        check_fio_replays_ours("gen:fileserver,ops=2k", work)
        check_we_read_fios(work)


main()
