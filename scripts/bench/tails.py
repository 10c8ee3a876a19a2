"""How late a paced replay issues its requests, while checkpoints and evictions go on."""

import os
from functools import partial
from pathlib import Path

from harness import SLOW_ROUNDS, Figures, in_turns, replay

TRACE = "gen:synthetic,requests=200k,span=1G,read=0%,rate=50k,flush-every=16"
FLAGS = "--cache-size 1280M --scm-size 256M --pace trace"
SCHEMES = (
    "direct nojournal journal ordered writeback memjournal jbdscm transcm ubj ubj-plus nvlog "
    "ubj-hybrid writecache writecache-ssd"
)


def stolen_ms() -> float:
    """How long the host of a virtual machine has stopped its cores."""
    return int(Path("/proc/stat").read_text().split()[8]) * 1e3 / os.sysconf("SC_CLK_TCK")


def paced(flags: str) -> Figures:
    before_ms = stolen_ms()
    latency = replay(TRACE, f"{FLAGS} {flags}")[0]["latency_ns"]
    return {
        "lateness p99.9 µs": latency["lateness"]["p999"] / 1e3,
        "response p99.9 µs": latency["response"]["all"]["p999"] / 1e3,
        "stolen ms": stolen_ms() - before_ms,
    }


def tails() -> None:
    for scheme in SCHEMES.split():
        on_file = partial(paced, f"--scheme {scheme}")
        on_null = partial(paced, f"--scheme {scheme} --target null")
        aim = {"lateness p99.9 µs": "under 300"}
        in_turns(scheme, "a file, null", on_file, on_null, aim, SLOW_ROUNDS)
