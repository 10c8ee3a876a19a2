"""The simulator's own speed."""

import os
import sys
from functools import partial
from pathlib import Path

from harness import BINARY, OWN_ROUNDS, Figures, in_turns, replay, run

LONG_SCHEMES = ["direct", "ordered", "ubj"]
LONG_FLAGS = "--target sim --cache-size 1G"
GIB_SECTORS = 1 << 21


def tiled_trace(requests: int) -> str | None:
    """Each copy of the CloudPhysics trace follows the last in time, and lies 1 GiB further on."""
    if not (source := os.environ.get("CLOUDPHYSICS_TRACE")):
        print("Skipped: the long trace. Set CLOUDPHYSICS_TRACE to the path of cloudPhysicsIO.csv.")
        return None
    header, *lines = Path(source).read_text().splitlines()
    if header != "version,time,op,size,lbn":
        sys.exit(f"FAILED: {source} does not start with the columns version,time,op,size,lbn")
    rows = [line.split(",") for line in lines]
    length_s = int(rows[-1][1]) - int(rows[0][1]) + 1
    path = Path(f"tiled-{requests}.csv")
    with path.open("w") as out:
        print(header, file=out)
        for index in range(requests):
            copy, (version, time_s, op, size, sector) = index // len(rows), rows[index % len(rows)]
            later_s, further = int(time_s) + copy * length_s, int(sector) + copy * GIB_SECTORS
            print(version, later_s, op, size, further, sep=",", file=out)
    return str(path)


def long_trace() -> None:
    if not (trace := tiled_trace(1_000_000)):
        return

    def alone(scheme: str) -> Figures:
        process = replay(trace, f"--scheme {scheme} {LONG_FLAGS}")[1]
        return {"CPU s": process.cpu_s, "peak MiB": process.peak_mib}

    for scheme in LONG_SCHEMES:
        title = f"A million requests through {scheme}"
        in_turns(title, "alone", partial(alone, scheme), dict, {}, OWN_ROUNDS)

    def together(*prefix: str) -> Figures:
        flags = f"--schemes {','.join(LONG_SCHEMES)},journal {LONG_FLAGS}"
        return {"seconds": run(*prefix, BINARY, "compare", trace, *flags.split()).wall_s}

    one_core = partial(together, "taskset", "-c", str(min(os.sched_getaffinity(0))))
    in_turns("Four schemes in one command", "every core, one", together, one_core, {}, OWN_ROUNDS)


def sim() -> None:
    long_trace()

    def random_writes() -> Figures:
        flags = (
            "--scheme direct --target sim --pace trace --map identity --depth 20 --profile nand-4k"
        )
        return {"million a CPU second": 5 / replay("gen:ssd-random-write", flags)[1].cpu_s}

    def large_drive() -> Figures:
        flags = "--scheme direct --target sim --map identity --set blocks_per_plane=540"
        process = replay("gen:synthetic,requests=1000,span=3600G", flags)[1]
        return {"seconds": process.wall_s, "peak MiB": process.peak_mib}

    in_turns(
        "5 million simulated random writes",
        "alone",
        random_writes,
        dict,
        {"million a CPU second": "at least 3"},
        OWN_ROUNDS,
    )
    in_turns(
        "1,000 requests on a simulated 4 TB drive",
        "alone",
        large_drive,
        dict,
        {"seconds": "under 1", "peak MiB": "under 100"},
        OWN_ROUNDS,
    )


def steady() -> None:
    """The first run ages a die and keeps it. The runs that count find it there."""

    def cpu(start: str) -> Figures:
        flags = f"--scheme ubj --target sim --set start={start}"
        return {"CPU s": replay("gen:varmail,ops=100k", flags)[1].cpu_s}

    print(f"The first steady run took {cpu('steady')['CPU s']:.2f} CPU seconds.")
    sides = partial(cpu, "steady"), partial(cpu, "full")
    in_turns("A simulated run", "steady, full", *sides, {"CPU s": "ratio at most 1.5"}, OWN_ROUNDS)
