"""Runs programs on a loop device of its own, and records that device alone with ftrace."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from common import run

DEVICE_MIB = 512
# Inside the kernel, a device's number has this many bits for the minor.
MINOR_BITS = 20


@dataclass
class Program:
    name: str
    # A shell command. It finds the device in $1, or runs in a new ext4 on it.
    command: str
    needs_files: bool = False


def real_programs() -> list[Program]:
    fio = "fio --name=job --minimal --thread --norandommap"
    raw = f"{fio} --filename=$1 --direct=1"
    inserts = "yes 'insert into t values (randomblob(900));' | head -n 3000"
    sqlite = f"(echo 'pragma journal_mode=wal; create table t (v);'; {inserts}) | sqlite3 db"
    rocksdb = "db_bench --db=db --benchmarks=fillrandom --sync --num=1500 --threads=4"
    queue = "--ioengine=libaio --iodepth=64 --iodepth_batch_submit=8 --iodepth_batch_complete_max=8"
    return [
        Program("fio, one thread", f"{raw} --rw=randwrite --bs=16k --fsync=4 --number_ios=6000"),
        Program("fio, four threads", f"{raw} --rw=randread --bs=64k --number_ios=3000 --numjobs=4 --thinktime=100"),
        Program("fio, deep queue", f"{raw} --rw=randread --bs=32k --number_ios=15000 {queue}"),
        Program("SQLite on ext4", sqlite, needs_files=True),
        Program("RocksDB on ext4, four threads", rocksdb, needs_files=True),
    ]


@dataclass
class Loop:
    name: str
    path: Path

    def record(self, program: Program, trace: Path) -> None:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            if program.needs_files:
                whole = "nodiscard,lazy_itable_init=0,lazy_journal_init=0"
                run("mkfs.ext4", "-qF", "-b", "4096", "-E", whole, self.path)
                stack.callback(run, "wipefs", "--all", self.path)
                run("mount", self.path, folder)
                stack.callback(run, "umount", folder)
            with self.tracer() as tracer:
                shell = ["timeout", "-s", "KILL", "100", "sh", "-c", program.command, "sh"]
                run(*shell, self.path, cwd=folder)
                (tracer / "tracing_on").write_text("0")
                trace.write_bytes((tracer / "trace").read_bytes())

    @contextmanager
    def tracer(self) -> Iterator[Path]:
        number = self.path.stat().st_rdev
        with ExitStack() as stack:
            tracefs = Path(tempfile.mkdtemp())
            stack.callback(tracefs.rmdir)
            run("mount", "-t", "tracefs", "nodev", tracefs)
            stack.callback(run, "umount", tracefs)
            own = tracefs / "instances" / f"ubjbench-{os.getpid()}"
            own.mkdir()
            stack.callback(own.rmdir)
            (own / "buffer_size_kb").write_text("32768")
            for name in ["block_rq_complete", "block_bio_queue"]:
                event = own / "events/block" / name
                device = os.major(number) << MINOR_BITS | os.minor(number)
                (event / "filter").write_text(f"dev == {device}")
                (event / "enable").write_text("1")
            yield own


@contextmanager
def attached(name: str, folder: Path) -> Iterator[Loop]:
    with tempfile.NamedTemporaryFile(dir=folder) as file:
        for _ in range(DEVICE_MIB):
            file.write(os.urandom(1 << 20))
        file.flush()
        os.fsync(file.fileno())
        direct = [] if folder == Path("/dev/shm") else ["--direct-io=on"]
        path = Path(run("losetup", "--find", "--show", *direct, file.name).decode().strip())
        try:
            yield Loop(name, path)
        finally:
            run("losetup", "--detach", path)
