#!/usr/bin/env bash
# Installs the peers, builds ubjbench, and benchmarks it beside them. It needs root, for the
# packages and a loop device, and 5 GiB in the folder `target`.
#
#     scripts/bench/run.sh [NAME...]
#
# The names are null, file, loop, paced, commit, checkpoint, misses, flat, tails, depth, sim,
# steady and builds. The default is all. `builds` needs another build's path in EARLIER_BINARY.
# The long simulations need the full path of libCacheSim's cloudPhysicsIO.csv in CLOUDPHYSICS_TRACE.
set -euo pipefail
cd "$(dirname "$0")/../.."

packages=(fio blktrace libpmemblk-dev libpmem-dev gcc python3-venv time)
dpkg -s "${packages[@]}" >/dev/null 2>&1 || { apt-get update -qq && apt-get install -y -qq "${packages[@]}"; }
[[ -d target/bench-venv ]] || python3 -m venv target/bench-venv
target/bench-venv/bin/pip install --quiet libcachesim==0.3.5
cargo build --release --locked
cc -O3 -march=native -Wall -Werror -o target/pmem_peer scripts/bench/pmem_peer.c -lpmemblk -lpmem
PYTHONDONTWRITEBYTECODE=1 exec target/bench-venv/bin/python scripts/bench/bench.py "$@"
