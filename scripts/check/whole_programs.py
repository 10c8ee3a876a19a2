#!/usr/bin/env python3
"""Holds capture and `ordered` to real programs, and prints the table of docs/validation.md.

    scripts/check/whole_programs.py BINARY [--short] [--rounds N] [--only WORD] [--keep FOLDER]

Needs root, a quiet host, and Debian's postgresql, rocksdb-tools, sqlite3, liblmdb-dev, redis-server
and fio. In each round a program runs untraced and then under capture, each time on a new ext4. The
capture is then replayed on the same loop device. Every figure is a median over the rounds.

--short runs each program once and briefly. It checks only what a busy host cannot change.
"""

import argparse
import json
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from common import BINARY, run, ubjbench_json
from programs import REDIS, sqlite
from real_ext4 import TIMEOUT_S, counts, dirty_expire, loop_device, mounted, shell

# The median and the worst of each ratio may be this far from 1.
LIMITS = {"bytes": (0.10, 0.35), "slowdown": (0.15, 0.50), "time": (0.10, 0.25)}


@dataclass
class Program:
    name: str
    command: str
    # It is neither timed nor captured.
    setup: str = "true"
    # The commands that start and stop a server. Capture attaches to it, and `command` is its client.
    server: tuple[str, str] | None = None
    # Its threads race, so how much it writes depends on the host.
    races: bool = False


def programs(scale: float, work: Path) -> list[Program]:
    def count(full: int) -> int:
        return max(1, round(full * scale))

    tools = max(Path("/usr/lib/postgresql").glob("*/bin"))
    as_owner = f"setpriv --reuid postgres --regid postgres --clear-groups {tools}"
    sockets = work / "sockets"
    settings = f"-c listen_addresses= -c unix_socket_directories={sockets}"
    start = f"{as_owner}/pg_ctl -D db -l db/log -w -o '{settings}' start"
    stop = f"{as_owner}/pg_ctl -D db -w stop"
    pgbench = f"{as_owner}/pgbench -h {sockets}"
    clients = f"{pgbench} -n -c 4 -j 1 -t {count(1500)} postgres"
    made = f"chown postgres . && {as_owner}/initdb -N db && {start}"
    loaded = f"{made} && {pgbench} -i -s {count(4)} postgres && {stop}"
    rocks = "db_bench --db=db --compression_type=none --seed=1"
    keys = f"--num={count(200_000)}"
    lmdb = work / "lmdb_writer"
    fio = f"timeout 300 fio --name=f --filename=f --size={count(64)}M --bs=4k"
    laid_out = f"{fio} --rw=write"
    writes = f"{fio} --rw=randwrite --ioengine="
    return [
        Program("PostgreSQL, started", f"{start} && {clients} && {stop}", loaded, races=True),
        Program("PostgreSQL, attached", clients, loaded, (start, stop), races=True),
        Program("RocksDB, fillsync", f"{rocks} --benchmarks=fillsync --writes={count(4000)}"),
        Program(
            "RocksDB, readwhilewriting",
            f"{rocks} --benchmarks=readwhilewriting --use_existing_db {keys} --threads=2 --sync=1",
            f"{rocks} --benchmarks=fillrandom {keys}",
            races=True,
        ),
        Program(
            "SQLite, WAL", sqlite("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;", count(6000))
        ),
        Program("LMDB", f"{lmdb} plain {count(2500)} 2", f"{lmdb} plain 10 5000"),
        Program("LMDB, `writemap`", f"{lmdb} writemap {count(1000)} 2", f"{lmdb} writemap 10 5000"),
        Program("Redis", REDIS.format(requests=count(30_000)), races=True),
        Program("fio, psync", f"{writes}psync --fdatasync=4", laid_out),
        Program("fio, mmap", f"{writes}mmap --fdatasync=16", laid_out),
        Program("fio, libaio", f"{writes}libaio --direct=1 --iodepth=8 --loops=4", laid_out),
        Program("fio, io_uring", f"{writes}io_uring --direct=1 --iodepth=8 --loops=4", laid_out),
    ]


@dataclass
class Bench:
    device: str
    work: Path
    # Flags for every replay.
    settings: str = ""

    @property
    def volume(self) -> Path:
        return self.work / "volume"

    @contextmanager
    def prepared(self, program: Program) -> Iterator[None]:
        """The program's files, with none of them in the page cache."""
        with mounted(self.device, "ordered", self.volume):
            shell(program.setup, self.volume)
            shell(f"umount {self.volume} && mount -o noinit_itable {self.device} {self.volume}")
            start, stop = program.server or ("true", "true")
            shell(f"{start}\nsync -f .", self.volume)
            try:
                yield
            finally:
                shell(stop, self.volume)

    def measure(self, program: Program, trace: Path | None) -> tuple[float, int]:
        """The seconds that the program and a last sync take, and the bytes that they write."""
        clock = self.work / "clock"
        timed = f"date +%s%N >{clock}\n({program.command}) || exit\ndate +%s%N >>{clock}"
        capture = f"{BINARY} capture --method kernel --force -o {trace} --dir {self.volume}"
        with self.prepared(program):
            before = counts(self.device)[0]
            if trace is None:
                shell(timed, self.volume)
            elif program.server is None:
                shell(f"{capture} -- sh -c {shlex.quote(timed)}", self.volume)
            else:
                server = (self.volume / "db/postmaster.pid").read_text().split()[0]
                with attached(f"exec {capture} --pid {server}"):
                    shell(timed, self.volume)
            sync_start_s = time.monotonic()
            shell("sync -f .", self.volume)
            start_ns, end_ns = map(int, clock.read_text().split())
            seconds = (end_ns - start_ns) / 1e9 + time.monotonic() - sync_start_s
            return seconds, counts(self.device)[0] - before

    def one_round(self, program: Program, trace: Path) -> dict[str, float]:
        real_s, real_bytes = self.measure(program, None)
        traced_s, traced_bytes = self.measure(program, trace)
        flags = f"--scheme ordered {self.settings} --target {self.device} --overwrite-target"
        result = ubjbench_json("replay", trace, *flags.split(), cwd=self.work)
        check, model = result["runs"][0]["trace"]["file_ops"]["capture"], result["runs"][0]
        if check["missing_bytes"] > 0.05 * check["dirtied_bytes"]:
            sys.exit(f"FAILED: the capture of {program.name} is incomplete: {check}")
        return {
            "real_s": real_s,
            "traced_s": traced_s,
            "model_s": model["elapsed_s"],
            "real_bytes": real_bytes,
            "traced_bytes": traced_bytes,
            "model_bytes": model["device"]["write_bytes"],
        }


@contextmanager
def attached(command: str) -> Iterator[None]:
    with subprocess.Popen(["timeout", str(TIMEOUT_S), "sh", "-c", command], stderr=-1) as capture:
        assert capture.stderr is not None
        first_line = capture.stderr.readline()
        try:
            yield
        finally:
            # `timeout` would pass the signal on twice, which ends a capture at once.
            for child in run("pgrep", "-P", capture.pid).split():
                run("kill", f"-{signal.SIGINT}", int(child))
        said = first_line + capture.communicate(timeout=TIMEOUT_S)[1]
        if capture.returncode != 0:
            sys.exit(f"FAILED: {command}\n{said.decode(errors='replace')}")


def prepare(device: str, work: Path) -> Bench:
    bench = Bench(device, work)
    for folder in (bench.volume, work / "sockets"):
        folder.mkdir()
    shell(f"chmod 755 {work} && chown postgres {work}/sockets")
    source = Path(__file__).with_name("lmdb_writer.c")
    run("cc", "-O2", "-Wall", "-Werror", "-o", work / "lmdb_writer", source, "-llmdb")
    with mounted(device, "ordered", bench.volume):
        run(BINARY, "call-costs", "--dir", bench.volume, "-o", work / "calls.toml")
    print((work / "calls.toml").read_text().replace("\n", "; "), file=sys.stderr)
    bench.settings = f"--pace program --cache-size 2G --dirty-expire {dirty_expire()}"
    bench.settings += f" --call-costs {work}/calls.toml"
    return bench


def misses_of(ratios: dict[str, list[float]]) -> list[str]:
    misses = []
    for key, (typical, worst) in LIMITS.items():
        errors = [it - 1 if key == "slowdown" else abs(it - 1) for it in ratios[key]]
        print(f"{key}: {median(errors):.1%} at the median, and {max(errors):.1%} at worst.")
        misses += [f"the median of {key}"] * (median(errors) > typical)
        misses += [f"the worst of {key}"] * (max(errors) > worst)
    return misses


def main(work: Path) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("binary")
    parser.add_argument("--short", action="store_true")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default="", help="only the programs with this in their names")
    parser.add_argument("--keep", type=Path, default=work, help="a folder for the captures")
    arguments = parser.parse_args()
    scale, rounds = (0.1, 1) if arguments.short else (1, arguments.rounds)
    ratios: dict[str, list[float]] = {key: [] for key in LIMITS}
    misses = []
    print(
        "| program | MB written | `ordered` ÷ real | seconds | traced ÷ real | predicted ÷ real |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    with loop_device(work / "image", 1024, is_filled=not arguments.short) as device:
        bench = prepare(device, work)
        for number, program in enumerate(programs(scale, work)):
            if arguments.only not in program.name:
                continue
            trace = arguments.keep.resolve() / f"program-{number}.ubjt"
            found = [bench.one_round(program, trace) for _ in range(rounds)]
            print(program.name, json.dumps(found), file=sys.stderr)

            def ratio(above: str, below: str, found: list[dict[str, float]] = found) -> float:
                return median(it[above] / it[below] for it in found)

            row = {
                "bytes": ratio("model_bytes", "real_bytes"),
                "slowdown": ratio("traced_s", "real_s"),
                "time": ratio("model_s", "real_s"),
            }
            for key, value in row.items():
                ratios[key].append(value)
            real_mb = median(it["real_bytes"] for it in found) / 1e6
            real_s = median(it["real_s"] for it in found)
            cells = f"{real_mb:,.0f} | {row['bytes']:.2f} | {real_s:.2f} | {row['slowdown']:.2f}"
            print(f"| {program.name} | {cells} | {row['time']:.2f} |", flush=True)
            if not 1 / 1.35 < ratio("model_bytes", "traced_bytes") < 1.35 and not program.races:
                misses.append(f"the bytes of the traced run of {program.name}")
    if not arguments.short:
        misses += misses_of(ratios)
    if misses:
        sys.exit(f"MISSED: {'; '.join(misses)}")


with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
    main(Path(folder))
