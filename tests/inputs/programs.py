"""Small programs for the tests of capture. In an empty folder: programs.py NAME [setup]."""

import ctypes
import fcntl
import mmap
import os
import sys
import threading
import time

K, M = 1 << 10, 1 << 20
libc, long = ctypes.CDLL(None), ctypes.c_long


def opened(path, flags=0):
    return os.open(path, os.O_RDWR | os.O_CREAT | flags, 0o644)


def fill(path, size):
    """In small writes, so that the kernel makes no large folios."""
    file = opened(path)
    for _ in range(size // (4 * K)):
        os.write(file, b"x" * 4 * K)
    os.fsync(file)
    os.close(file)


def read_all(file, start, end):
    for at in range(start, end, M):
        os.pread(file, M, at)


def log_with_syncs(file):
    for block in range(100):
        os.pwrite(file, b"a" * 4 * K, block * 4 * K)
        os.fdatasync(file)


def range_sync(setup):
    if not setup:
        file = opened("f")
        for turn in range(20):
            at = 4 * M + turn * 64 * K
            os.pwrite(file, b"h" * M, 0)
            os.pwrite(file, b"a" * 64 * K, at)
            assert libc.sync_file_range(file, long(at), long(64 * K), 7) == 0


def synchronous_write(setup):
    if setup:
        return fill("f", 8 * M)
    file = opened("f")
    for _ in range(20):
        os.pwrite(file, b"h" * M, 0)
        os.pwritev(file, [b"a" * 4 * K], 6 * M, os.RWF_DSYNC)


def eviction(setup):
    if setup:
        return fill("f", 4 * M)
    file = opened("f")
    for _ in range(5):
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        read_all(file, 0, 4 * M)


def sparse(setup):
    if setup:
        return os.ftruncate(opened("f"), 64 * M)
    read_all(opened("f"), 32 * M, 64 * M)
    log_with_syncs(opened("f"))


def unwritten(setup):
    if setup:
        return os.posix_fallocate(opened("f"), 0, 16 * M)
    read_all(opened("f"), 8 * M, 16 * M)
    log_with_syncs(opened("f"))


def zero_range(setup):
    if setup:
        return fill("f", 16 * M)
    file = opened("f")
    assert libc.fallocate(file, 0x10, long(0), long(16 * M)) == 0
    read_all(file, 8 * M, 16 * M)
    log_with_syncs(file)


def moved_tail(setup):
    if setup:
        return fill("f", 8 * M)
    file = opened("f")
    assert libc.fallocate(file, 0x08, long(0), long(6 * M)) == 0
    assert libc.fallocate(file, 0x20, long(0), long(4 * M)) == 0
    read_all(file, 0, 8 * M)


def other_file_system(setup):
    if not setup:
        file, other = opened("f"), os.open("/dev/shm", os.O_RDONLY)
        for _ in range(20):
            os.pwrite(file, b"h" * M, 0)
            libc.syncfs(other)


def hard_links(setup):
    if setup:
        fill("f0", 4 * M)
        for number in range(1, 5):
            os.link("f0", f"f{number}")
        return
    for number in range(5):
        read_all(opened(f"f{number}"), 0, 4 * M)
        os.unlink(f"f{number}")


def attributes(setup):
    if setup:
        return fill("f", 4 * K)
    file = opened("f")
    for turn in range(100):
        os.setxattr(file, "user.a", b"%d" % turn)
        os.fsync(file)


def shared_position(setup):
    file = opened("f", os.O_DSYNC)

    def append():
        for _ in range(100):
            os.write(file, b"a" * 64 * K)

    for _ in range(4):
        threading.Thread(target=append).start()


def read_into_mapping(setup):
    if setup:
        fill("source", M)
        return fill("f", 2 * M)
    with mmap.mmap(opened("f"), 2 * M) as mapping, memoryview(mapping) as view:
        os.readv(opened("source"), [view[:M]])
        os.readv(os.open("/dev/zero", os.O_RDONLY), [view[M:]])


def copies(setup):
    if setup:
        fill("source", 2 * M)
        return fill("b", 8 * K)
    source, unnamed = opened("source"), os.open(".", os.O_TMPFILE | os.O_RDWR)
    os.sendfile(unnamed, source, 0, M)
    os.copy_file_range(source, unnamed, M, M, M)
    os.fsync(unnamed)
    assert libc.linkat(-100, b"/proc/self/fd/%d" % unnamed, -100, b"a", 0x400) == 0
    os.close(unnamed)
    assert libc.renameat2(-100, b"a", -100, b"b", 2) == 0
    os.unlink("a")
    read_all(opened("b"), 0, 2 * M)


def mapped(setup):
    if setup:
        return fill("f", 4 * M)
    mapping = mmap.mmap(opened("f"), 4 * M)
    mapping.madvise(mmap.MADV_RANDOM)
    for page in range(256):
        mapping[2 * M] = page
        mapping[page * 4 * K] = 1
        mapping.flush(page * 4 * K, 4 * K)


def unmodelled(setup):
    if not setup:
        file = opened("f")
        os.write(file, b"a")
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_WILLNEED)
        fcntl.ioctl(file, 0x40086602, fcntl.ioctl(file, 0x80086601, bytes(8)))


def relay(setup):
    """Two threads take turns to write and sync."""
    turns = [threading.Semaphore(1), threading.Semaphore(0)]

    def run(own):
        file = opened(f"f{own}")
        for _ in range(100):
            turns[own].acquire()
            os.write(file, b"a" * 4 * K)
            os.fsync(file)
            turns[1 - own].release()

    threads = [threading.Thread(target=run, args=[own]) for own in (0, 1) if not setup]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]


def server(setup):
    """It opens its files, says so, and then appends from a thread until it is ended."""
    log, gone = opened("log", os.O_DSYNC | os.O_APPEND), opened("gone")
    os.write(log, b"a" * M)
    os.unlink("gone")

    def append():
        while True:
            os.write(log, b"a" * 4 * K)
            os.pwrite(gone, b"a" * 4 * K, 0)
            time.sleep(0.002)

    threading.Thread(target=append, daemon=True).start()
    print("ready", flush=True)
    time.sleep(120)


globals()[sys.argv[1]](len(sys.argv) > 2)
