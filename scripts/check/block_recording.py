"""Runs programs on a block device of its own, and records that device alone."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from common import BINARY, run

DEVICE_MIB = 512
# Inside the kernel, a device's number has this many bits for the minor.
MINOR_BITS = 20


@dataclass
class Program:
    name: str
    # A shell command. It finds the device in $1, or runs in a new ext4 on it.
    command: str
    needs_files: bool = False


def real_programs(count: int) -> list[Program]:
    """Each makes a few times `count` requests."""
    fio = "fio --name=job --minimal --thread --norandommap"
    raw = f"{fio} --filename=$1 --direct=1"
    inserts = f"yes 'insert into t values (randomblob(900));' | head -n {count}"
    sqlite = f"(echo 'pragma journal_mode=wal; create table t (v);'; {inserts}) | sqlite3 db"
    rocksdb = f"db_bench --db=db --benchmarks=fillrandom --sync --num={count // 2} --threads=4"
    queue = "--ioengine=libaio --iodepth=64 --iodepth_batch_submit=8 --iodepth_batch_complete_max=8"
    return [
        Program(
            "fio, one thread", f"{raw} --rw=randwrite --bs=16k --fsync=4 --number_ios={2 * count}"
        ),
        Program(
            "fio, four threads",
            f"{raw} --rw=randread --bs=64k --number_ios={count} --numjobs=4 --thinktime=100",
        ),
        Program(
            "fio, deep queue", f"{raw} --rw=randread --bs=32k --number_ios={5 * count} {queue}"
        ),
        Program("SQLite on ext4", sqlite, needs_files=True),
        Program("RocksDB on ext4, four threads", rocksdb, needs_files=True),
    ]


@dataclass
class Drive:
    name: str
    path: Path
    # Otherwise ftrace records it. A kernel in lockdown refuses blktrace.
    uses_blktrace: bool = False

    def record(self, program: Program, trace: Path) -> None:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            if program.needs_files:
                whole = "nodiscard,lazy_itable_init=0,lazy_journal_init=0"
                run("mkfs.ext4", "-qF", "-b", "4096", "-E", whole, self.path)
                stack.callback(run, "wipefs", "--all", self.path)
                run("mount", self.path, folder)
                stack.callback(run, "umount", folder)
            shell = ["timeout", "-s", "KILL", "100", "sh", "-c", program.command, "sh", self.path]
            if self.uses_blktrace:
                capture = [BINARY, "capture", "--device", self.path, "--force", "-o", trace]
                run(*capture, "--", *shell, cwd=folder)
                return
            with self.tracer() as tracer:
                run(*shell, cwd=folder)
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
def attached(name: str, folder: Path) -> Iterator[Drive]:
    with tempfile.NamedTemporaryFile(dir=folder) as file:
        for _ in range(DEVICE_MIB):
            file.write(os.urandom(1 << 20))
        file.flush()
        os.fsync(file.fileno())
        direct = [] if folder == Path("/dev/shm") else ["--direct-io=on"]
        path = Path(run("losetup", "--find", "--show", *direct, file.name).decode().strip())
        try:
            yield Drive(name, path)
        finally:
            run("losetup", "--detach", path)


def delayed(latency_ms: int) -> Drive:
    """Only for a guest: a null_blk device with a volatile cache, on which every request takes that long."""
    name = f"{latency_ms}ms"
    folder = Path("/sys/kernel/config/nullb") / name
    folder.mkdir()
    timer_completion = 2
    settings = {"size": DEVICE_MIB, "memory_backed": 1, "cache_size": 64, "blocksize": 4096}
    settings |= {"irqmode": timer_completion, "completion_nsec": latency_ms * 10**6, "power": 1}
    for key, value in settings.items():
        (folder / key).write_text(str(value))
    return Drive(name, Path("/dev") / name, uses_blktrace=True)
