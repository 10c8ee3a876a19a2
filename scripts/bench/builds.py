"""This build beside an earlier one, on work that has the same results in both."""

import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from harness import BINARY, OWN_ROUNDS, PEER_ROUNDS, Figures, generate, in_turns, replay
from simulation import LONG_FLAGS, LONG_SCHEMES, tiled_trace


def simulated(trace: str, scheme: str, outcomes: set[str], binary: object) -> Figures:
    result, process = replay(trace, f"--scheme {scheme} {LONG_FLAGS}", binary)
    times = result["elapsed_s"], result["latency_ns"]["service"]["all"]
    outcomes.add(repr((times, result["device"]["write_bytes"], result["cache"]["hits"])))
    if len(outcomes) > 1:
        sys.exit(f"FAILED: the two builds give different figures: {outcomes}")
    return {"CPU s": process.cpu_s, "peak MiB": process.peak_mib}


def measured(recipe: str, flags: str, binary: object) -> Figures:
    # One build may refuse the other's pool.
    Path("builds.pool").unlink(missing_ok=True)
    result, _ = replay(generate(f"synthetic,{recipe}", "builds.ubjt"), flags, binary)
    return {"IOPS": result["throughput"]["iops"]}


def builds() -> None:
    if not (earlier := os.environ.get("EARLIER_BINARY")):
        print("Skipped: builds. Set EARLIER_BINARY to the full path of another build.")
        return

    def compare(title: str, figures: Callable[[object], Figures], rounds: int) -> None:
        ours, theirs = partial(figures, BINARY), partial(figures, earlier)
        in_turns(title, "this, earlier", ours, theirs, {}, rounds)

    if trace := tiled_trace(1_000_000):
        for scheme in LONG_SCHEMES:
            compare(f"{scheme} on sim", partial(simulated, trace, scheme, set()), OWN_ROUNDS)
    for depth, requests in [(1, "20k"), (32, "80k")]:
        flags = f"--scheme direct --depth {depth}"
        figures = partial(measured, f"requests={requests},span=128M", flags)
        compare(f"direct on a file, depth {depth}", figures, PEER_ROUNDS)
    recipe, flags = "requests=2k,read=0%,span=8M,flush-every=1", "--cache-size 32M --target null"
    figures = partial(measured, recipe, f"{flags} --pmem builds.pool")
    compare("ubj with its pool in a file, a commit after each write", figures, PEER_ROUNDS)
