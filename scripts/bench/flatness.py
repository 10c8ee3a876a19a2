"""What should not grow with the trace or the cache, each beside a smaller run of our own."""

import json
import os
import subprocess
import time
from functools import partial
from pathlib import Path

from harness import BINARY, OWN_ROUNDS, Figures, generate, in_turns, replay, run


def per_request(requests: str, cache_mib: int, span_mib: int) -> Figures:
    trace = generate(f"synthetic,requests={requests},span={span_mib}M,flush-every=8", "flat.ubjt")
    result, process = replay(trace, f"--target null --cache-size {cache_mib}M")
    return {
        "ns a request": 1e9 / result["throughput"]["iops"],
        "median commit ns": result["latency_ns"]["service"]["flush"]["p50"],
        "peak MiB beside the cache": process.peak_mib - cache_mib,
    }


def recovery(cache_mib: int) -> Figures:
    """The run is killed in a long pause, with nine tenths of the cache frozen."""
    writes = "".join(f"0 f write {mib << 20} {1 << 20}\n" for mib in range(cache_mib * 9 // 10))
    Path("pause.iolog").write_text(
        f"fio version 3 iolog\n0 f add\n{writes}0 f sync 0 0\n{10**8} f read 0 512\n"
    )
    pool = Path(f"/dev/shm/bench-pool.{os.getpid()}")
    files = ["--pmem", str(pool), "--target", "recovered"]
    flags = f"--pace trace --cache-size {cache_mib}M --checkpoint-threshold 100%".split()
    child = subprocess.Popen(
        [BINARY, "replay", "pause.iolog", *flags, *files], stderr=subprocess.DEVNULL
    )
    try:
        while child.poll() is None and not is_running(pool):
            time.sleep(0.05)
        time.sleep(1.5)
        child.kill()
        child.wait()
        outcome = json.loads(run(BINARY, "recover", *files, "--json", "-").output)
    finally:
        child.kill()
        pool.unlink(missing_ok=True)
    gib = cache_mib / 1024
    return {
        "share of the cache redone": outcome["blocks_redone"] / 256 / cache_mib,
        "ms to open, a GiB": 1e3 * outcome["open_s"] / gib,
        "ms until at home, a GiB": 1e3 * outcome["elapsed_s"] / gib,
    }


def is_running(pool: Path) -> bool:
    try:
        with pool.open("rb") as header:
            return header.read(17)[16:] == b"\x01"
    except FileNotFoundError:
        return False


def flat() -> None:
    compare = partial(in_turns, targets={}, round_count=OWN_ROUNDS)
    # A footprint of twice the cache keeps the mix of hits and misses the same.
    for title, names, large, small in [
        ("Ten times the trace", "10M requests, 1M", ("10M", 128, 256), ("1M", 128, 256)),
        ("Ten times the cache", "1280 MiB, 128 MiB", ("2M", 1280, 24), ("2M", 128, 24)),
        ("And the footprint too", "1280 MiB, 128 MiB", ("4M", 1280, 2560), ("4M", 128, 256)),
    ]:
        compare(title, names, partial(per_request, *large), partial(per_request, *small))
    compare("Recovery", "1280 MiB, 128 MiB", partial(recovery, 1280), partial(recovery, 128))


def depth() -> None:
    def cpu(flags: str, requests_in_flight: int) -> Figures:
        trace = "gen:synthetic,requests=200k,span=2G,read=90%"
        return {"CPU s": replay(trace, f"{flags} --depth {requests_in_flight}")[1].cpu_s}

    for scheme in ["direct", "journal", "transcm", "ubj", "ubj-plus", "nvlog"]:
        for target in ["sim", "null"]:
            flags = f"--scheme {scheme} --target {target}"
            sides = partial(cpu, flags, 4096), partial(cpu, flags, 16)
            aim = {"CPU s": "ratio at most 1.2"}
            in_turns(f"{scheme} on {target}", "depth 4,096, depth 16", *sides, aim, OWN_ROUNDS)
