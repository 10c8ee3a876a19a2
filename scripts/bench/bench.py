"""Runs the benchmarks that are named, or all. scripts/bench/run.sh prepares for it."""

import os
import sys
import tempfile

import builds
import caches
import devices
import flatness
import simulation
import tails
from harness import TARGET, run

ALL = [
    devices.null,
    devices.file,
    devices.loop,
    devices.paced,
    caches.commit,
    devices.checkpoint,
    caches.misses,
    flatness.flat,
    tails.tails,
    flatness.depth,
    simulation.sim,
    simulation.steady,
    builds.builds,
]
BY_NAME = {benchmark.__name__: benchmark for benchmark in ALL}

if unknown := set(sys.argv[1:]) - set(BY_NAME):
    sys.exit(f"no benchmark is named {', '.join(unknown)}; use some of: {', '.join(BY_NAME)}")
print(f"{run('fio', '--version').output.strip()}; medians, then the median ratio and its range")
for name in sys.argv[1:] or BY_NAME:
    with tempfile.TemporaryDirectory(dir=TARGET) as work:
        os.chdir(work)
        BY_NAME[name]()
        os.chdir(TARGET)
