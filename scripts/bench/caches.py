"""UBJ beside PMDK, and the cache's index beside libCacheSim."""

import csv
import json
import os
import struct
import sys
import time
from functools import partial
from pathlib import Path

import libcachesim  # type: ignore[import-not-found,import-untyped,unused-ignore]
from harness import BINARY, TARGET, Figures, generate, in_turns, replay, run

WRITES = 1_000_000
# The rest of the 256 MiB is for each side's spare blocks, so neither has work for a device.
SPAN_MIB = 240
NO_CHECKPOINT = "--checkpoint-threshold 100% --checkpoint-interval never --commit-interval never"


def ubj_writes(trace: str, flags: str = "") -> Figures:
    """The time includes making the payload, and the replay loop with its clock and histograms."""
    result, _ = replay(trace, f"--target null --cache-size 256M {NO_CHECKPOINT} {flags}")
    return {"ns a write": (result["elapsed_s"] - result["drain_s"]) * 1e9 / WRITES}


def pmdk_writes(call: str, work: str) -> Figures:
    pool = f"/dev/shm/pmem_peer.{os.getpid()}"
    peer = ["env", "PMEM_IS_PMEM_FORCE=1", TARGET / "pmem_peer", call, work, pool]
    return {"ns a write": float(run(*peer, 256 << 20, SPAN_MIB * 256, WRITES).output)}


def commit() -> None:
    for every, call, name, target in [
        (1, "blk", "pmemblk_write", 0.8),
        (64, "memcpy", "pmem_memcpy_persist", 1.3),
    ]:
        recipe = f"synthetic,requests={WRITES},read=0%,span={SPAN_MIB}M,flush-every={every}"
        ours = partial(ubj_writes, generate(recipe, "writes.ubjt"))
        title, aim = f"4 KiB random writes, a commit every {every}", f"ratio at most {target}"
        same, bare = (partial(pmdk_writes, call, work) for work in ("same", "bare"))
        in_turns(title, f"ubj, {name} with the same work", ours, same, {"ns a write": aim})
        in_turns(title, f"ubj, {name} of one fixed buffer", ours, bare, {})
    # Above, the write and its flush are two requests. Here they are one, as they are for the peer.
    trace = generate(f"synthetic,requests={WRITES},read=0%,span={SPAN_MIB}M", "writes.ubjt")
    ours = partial(ubj_writes, trace, "--durable-writes --depth 1")
    same = partial(pmdk_writes, "blk", "same")
    in_turns("4 KiB random durable writes", "ubj, pmemblk_write with the same work", ours, same, {})


def misses() -> None:
    """Each reads its own binary format. Ours is timed as a whole process, the peer for one call."""
    reads, cache_bytes = 4_000_000, 256 << 20
    recipe = f"synthetic,requests={reads},read=100%,pattern=zipf,span=4G"
    native = generate(recipe, "zipf.ubjt")
    with Path(generate(recipe, "zipf.csv")).open() as rows, Path("zipf.oracle").open("wb") as out:
        out.writelines(
            struct.pack("<IQIq", 0, int(row["offset_bytes"]) // 4096 + 1, 4096, -1)
            for row in csv.DictReader(rows)
        )
    counts = set()

    def ours() -> Figures:
        process = run(BINARY, "miss-ratio", native, "--cache-size", cache_bytes, "--json", "-")
        counts.add(json.loads(process.output)["caches"][0]["misses"])
        return {"million reads a second": reads / process.wall_s / 1e6}

    def theirs() -> Figures:
        reader = libcachesim.TraceReader("zipf.oracle", libcachesim.TraceType.ORACLE_GENERAL_TRACE)
        cache, started_s = libcachesim.LRU(cache_bytes), time.perf_counter()
        miss_ratio, _ = cache.process_trace(reader)
        elapsed_s = time.perf_counter() - started_s
        counts.add(round(miss_ratio * reads))
        return {"million reads a second": reads / elapsed_s / 1e6}

    targets = {"million reads a second": "ratio at least 3"}
    in_turns("Misses of one cache size", "ubjbench, libCacheSim", ours, theirs, targets)
    replayed, _ = replay(native, f"--scheme nojournal --target sim --cache-size {cache_bytes}")
    if len(counts | {replayed["cache"]["misses"]}) != 1:
        sys.exit(
            f"FAILED: the miss counts differ: {counts}, and {replayed['cache']['misses']} in a replay"
        )
    print(f"  both, and a replay, count {counts.pop()} misses")
