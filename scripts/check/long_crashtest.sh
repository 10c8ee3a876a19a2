#!/usr/bin/env bash
# Over 10 million crash states: every scheme and journaling mode, on captures and generators.
#
#     scripts/check/long_crashtest.sh BINARY [SEED]
set -euo pipefail

ubjbench=$(realpath "${1:?usage: scripts/check/long_crashtest.sh BINARY [SEED]}")
seed=${2:-1}
cd "$(dirname "$0")/../.."
unaligned=gen:synthetic,read=30%,discard=5%,size=512-24K,align=512,span=1M,flush-every=6

crash() {
    echo "crashtest $*"
    "$ubjbench" crashtest "$@" --seed "$seed" --states 200000
}

for trace in traces/varmail traces/fileserver gen:varmail,threads=4 "$unaligned"; do
    crash "$trace"
done
for mode in ordered writeback; do
    crash traces/varmail --schemes jbdscm,transcm --scm-mode "$mode"
    crash gen:varmail --schemes jbdscm,transcm --scm-mode "$mode"
done
crash "$unaligned" --schemes nojournal,journal,ordered,writeback,jbdscm,transcm,ubj,ubj-plus,nvlog,ubj-hybrid,writecache,writecache-ssd --cache-size 16K
