"""Both methods of `capture` on Postmark and SQLite, against counts taken inside those programs."""

import json
import re
import tempfile
from pathlib import Path
from typing import Any

from common import BINARY, expect, run, ubjbench_json

POSTMARK = """set location data
set number 200
set transactions 1000
set buffering {buffering}
run report.txt
quit
"""
SQL = "CREATE TABLE t(a, b); CREATE INDEX i ON t(b);\n" + (
    "INSERT INTO t VALUES (randomblob(9000), random());\n" * 100
    + "DELETE FROM t WHERE rowid % 3 = 0; VACUUM; SELECT sum(length(a)) FROM t;\n"
)


def capture(work: Path, method: str, *command: str, stdin: str = "") -> tuple[Any, list[int]]:
    """Our result, and the bytes read, bytes written and fsyncs that the preloaded counter saw."""
    counter, counts = work / "count_io.so", work / "counts"
    counts.unlink(missing_ok=True)
    preload = ["env", f"LD_PRELOAD={counter}", f"COUNT_DIR={work / 'data'}", f"COUNT_OUT={counts}"]
    flags = ["--method", method, "-o", "trace.ubjt", "--force", "--dir", "data", "--json", "-"]
    output = run(
        BINARY, "capture", *flags, "--", *preload, *command, cwd=work, stdin=stdin.encode()
    )
    trace = json.loads(output)
    stored = ubjbench_json("inspect", work / "trace.ubjt")
    expect(f"{command[0]}: the stored trace", stored["fingerprint"], trace["fingerprint"])
    return trace, [int(count) for count in counts.read_text().split()]


def totals(trace: Any) -> list[int]:
    return [trace["file_level"][key] for key in ("read_bytes", "write_bytes", "fsyncs")]


def check_postmark(work: Path, method: str) -> None:
    trace, counted = capture(work, method, "postmark", stdin=POSTMARK.format(buffering="false"))
    expect("postmark: bytes read, bytes written, fsyncs", totals(trace), counted)
    report = (work / "report.txt").read_text()
    reported = [int(re.findall(rf"(\d+) {verb} ", report)[0]) for verb in ("created", "deleted")]
    files = [trace["file_level"][key] for key in ("creates", "deletes")]
    expect("postmark: files created and deleted, by its own report", files, reported)
    # The counter cannot see inside stdio, but the same seed moves the same bytes.
    trace, _ = capture(work, method, "postmark", stdin=POSTMARK.format(buffering="true"))
    expect("postmark through stdio", totals(trace), counted)


def check_sqlite(work: Path, method: str) -> None:
    for mode in ("delete", "wal"):
        script = f"PRAGMA journal_mode={mode};\n{SQL}"
        trace, counted = capture(work, method, "sqlite3", f"data/{method}-{mode}.db", stdin=script)
        found, has_mapping = totals(trace), mode == "wal"
        if has_mapping and method == "kernel":
            # The counter cannot see the index of the log, which is a small mapped file.
            # SQLite dirties its pages with `pwrite`, so a store shows only after a write-back.
            more = [ours - theirs for ours, theirs in zip(found, counted, strict=True)]
            expect(f"sqlite3: {more[1]} mapped bytes", 0 <= more[1] < 0.2 * counted[1], True)
            found[:2] = [found[0] - max(more[0], 0), found[1] - more[1]]
        expect(f"sqlite3 ({mode}): bytes read, bytes written, fsyncs", found, counted)
        expect("  flushes", (trace["flushes"], trace["flushes"] >= 100), (counted[2], True))
        # A busy host may slow the program.
        codes = [it["code"] for it in trace["warnings"] if it["code"] != "capture-distorted"]
        expect("  warnings", codes, ["strace-mmap"] * (has_mapping and method == "strace"))


def check_plain_logs(work: Path) -> None:
    """Logs taken with other options than `capture` uses give the same totals."""
    script = (
        "cd data; for n in 1 2 3 4; do (seq 9000 >$n; cat $n >>all; rm $n) & done; wait; rm all"
    )
    each_bytes = len(run("seq", 9000))
    styles = [
        ["-o", "log"],
        ["-o", "log", "-tt", "-T", "-yy", "-v"],
        ["-o", "log", "-r", "-xx", "-C"],
    ]
    for style in styles:
        run("strace", "-f", *style, "sh", "-c", script, cwd=work)
        trace = ubjbench_json("inspect", work / "log")
        expect(f"strace -f {' '.join(style)}", trace["file_level"]["write_bytes"], 8 * each_bytes)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder).resolve()
        (work / "data").mkdir()
        source = Path(__file__).with_name("count_io.c")
        run("cc", "-shared", "-fPIC", "-Wall", "-Werror", "-o", work / "count_io.so", source)
        for method in ("strace", "kernel"):
            print(f"--method {method}")
            check_postmark(work, method)
            check_sqlite(work, method)
        check_plain_logs(work)


main()
