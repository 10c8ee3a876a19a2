"""ext4 on a loop device of our own, and the kernel's counts for that device. Needs root."""

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

MKFS = "mkfs.ext4 -q -F -b 4096 -E lazy_itable_init=1,lazy_journal_init=1,nodiscard"
TIMEOUT_S = 600


def shell(command: str, folder: Path | None = None) -> str:
    done = subprocess.run(
        ["sh", "-c", command], cwd=folder, capture_output=True, timeout=TIMEOUT_S, check=False
    )
    if done.returncode != 0:
        raise SystemExit(f"FAILED: {command}\n{done.stderr.decode(errors='replace')[-2000:]}")
    return done.stdout.decode(errors="replace")


@contextmanager
def loop_device(image: Path, mib: int, is_filled: bool) -> Iterator[str]:
    """A filled image has no holes, whose first write would be slow."""
    fill = f"dd if=/dev/zero of={image} bs=1M count={mib} conv=fsync oflag=direct"
    shell(fill if is_filled else f"truncate -s {mib}M {image}")
    device = shell(f"losetup --find --show {'--direct-io=on' * is_filled} {image}").strip()
    try:
        yield device
    finally:
        shell(f"losetup --detach {device}; rm {image}")


@contextmanager
def mounted(
    device: str, scheme: str, folder: Path, scm_mode: str = "journal", scm_mib: int = 128
) -> Iterator[None]:
    """A new ext4 that does what the model of that name does."""
    with ExitStack() as stack:
        journal, options = "-J size=128", f",data={'ordered' if scheme == 'ordered' else 'journal'}"
        if scheme == "nojournal":
            journal, options = "-O ^has_journal", ""
        elif scheme == "jbdscm":
            image = Path(f"/dev/shm/ubjbench-journal-{os.getpid()}")
            log = stack.enter_context(loop_device(image, scm_mib, is_filled=False))
            shell(f"mke2fs -q -F -b 4096 -O journal_dev {log}")
            journal, options = f"-J device={log}", f",data={scm_mode},journal_path={log}"
        shell(f"{MKFS} {journal} {device} && mount -o noinit_itable{options} {device} {folder}")
        try:
            shell(f"rmdir {folder}/lost+found && sync -f {folder}")
            yield
        finally:
            shell(f"umount {folder}")
            # Another mount namespace may hold a copy of the mount for a moment.
            shell(f"timeout 60 sh -c 'until wipefs --all --quiet {device}; do sleep 0.1; done'")


def counts(device: str) -> tuple[int, int]:
    """Bytes written and flushes so far."""
    fields = Path(f"/sys/block/{Path(device).name}/stat").read_text().split()
    return 512 * int(fields[6]), int(fields[15])


def run_and_sync(command: str, folder: Path) -> float:
    """Returns the seconds that it took."""
    start_s = time.monotonic()
    shell(f"{command}\nsync -f .", folder)
    return time.monotonic() - start_s


def dirty_expire() -> str:
    return f"{10 * int(Path('/proc/sys/vm/dirty_expire_centisecs').read_text())}ms"
