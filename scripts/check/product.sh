#!/usr/bin/env bash
# The checks that need a release build or another program: chromium, Postmark, SQLite, fio, and
# PyPI's hdrhistogram and libcachesim. They need root.
#
#     scripts/check/product.sh BINARY
set -euo pipefail

ubjbench=$(realpath "${1:?usage: scripts/check/product.sh BINARY}")
project=$(realpath "$(dirname "$0")/../..")
work=$(mktemp -d -p /var/tmp)
trap 'rm -rf "$work"' EXIT
cd "$work"

quietly() {
    "$@" >log 2>&1 || { cat log && echo "FAILED: $*" && return 1; }
}

echo "The simulated baselines"
quietly "$ubjbench" sweep "$project/results/baselines/gate.toml" --out gate
"$ubjbench" check "$project/results/baselines/gate.json" gate

echo "Every capture under every scheme on a real file, verified"
for capture in "$project"/traces/*/; do
    for case in 5%,32 50%,1 200%,32; do
        quietly "$ubjbench" compare "$capture" --schemes all --verify --cache-size "${case%,*}" \
            --depth "${case#*,}" --journal-size 30% --scm-size 20%
    done
done

echo "Crash states, which together must reach every mechanism and recovery case"
# One file takes direct transfers between cached ones, and another takes small syncs.
{
    echo '7 1.0 openat(AT_FDCWD, "/w/a", O_RDWR|O_CREAT|O_EXCL, 0644) = 3'
    echo '7 1.0 openat(AT_FDCWD, "/w/a", O_RDWR|O_DIRECT) = 4'
    echo '7 1.0 openat(AT_FDCWD, "/w/b", O_RDWR|O_CREAT|O_EXCL, 0644) = 5'
    for step in $(seq 300); do
        echo "7 1.0 pwrite64(3, \"\"..., 6000, $((step * 7919 % 80000))) = 6000"
        echo "7 1.0 pwrite64(4, \"\"..., 4096, $((step * 7 % 20 * 4096))) = 4096"
        echo "7 1.0 pread64(4, \"\"..., 4096, $((step * 3 % 20 * 4096))) = 4096"
        echo "7 1.0 pwrite64(5, \"\"..., 300, $((step * 300))) = 300"
        echo "7 1.0 fsync($((step % 4 ? 5 : 3))) = 0"
    done
} >direct.log
tests=0
crash() {
    quietly "$ubjbench" crashtest "$@" --states 8000 --json "crash-$((++tests)).json"
}
for flags in "--schemes all" "--schemes jbdscm,transcm --scm-mode ordered"; do
    read -ra flags <<<"$flags"
    crash "$project/traces/varmail" "${flags[@]}"
    crash gen:varmail,threads=4 "${flags[@]}"
    crash direct.log --dir /w "${flags[@]}"
    crash gen:synthetic,read=30%,discard=5%,size=512-24K,align=512,span=1M,flush-every=6 "${flags[@]}"
done
crash gen:synthetic,read=10%,discard=60%,span=1M,flush-every=6 --schemes ubj,ubj-plus
# Only the episodes with a large cache have twins.
for seed in 2 3 4; do
    crash gen:synthetic,read=30%,size=512-24K,align=512,span=1M,flush-every=6 --schemes ubj-plus --seed "$seed"
done
python3 - crash-*.json <<'END'
import collections, json, pathlib, sys
counts = collections.Counter()
for name in sys.argv[1:]:
    for found in json.loads(pathlib.Path(name).read_text())["schemes"]:
        counts.update({f"{found['scheme']} {it}": n for it, n in found["mechanisms"].items()})
missed = [name for name, count in counts.items() if count == 0]
print(f"{len(counts) - len(missed)} of {len(counts)} ran")
sys.exit(f"FAILED: no crash test ran {', '.join(missed)}" if missed or not counts else 0)
END

echo "The time of a simulated run does not grow with the square of its memory"
# It compares processor time on one machine. A quadratic scheme takes over five times as long.
cpu_ms() {
    local TIMEFORMAT=%3U seconds
    seconds=$({ time quietly "$ubjbench" replay gen:fileserver,files=16000,ops=160k,threads=50 \
        --cache-size 800M --scm-size 800M --target sim --scheme "$1"; } 2>&1) || return
    echo "$((10#${seconds/[.,]/}))"
}
transcm_ms=$(cpu_ms transcm)
jbdscm_ms=$(cpu_ms jbdscm)
echo "transcm $transcm_ms ms, jbdscm $jbdscm_ms ms"
((transcm_ms < 3 * jbdscm_ms))

echo "Histograms and pages, read by other programs"
quietly "$ubjbench" compare "$project/traces/varmail" --schemes all --pace trace --speed 20 --out out
python3 "$project/scripts/check/hlog.py" out
quietly "$ubjbench" advise gen:varmail,ops=5k --profile 980pro --ram 1G --out advice
python3 "$project/scripts/check/page.py" out/report.html gate/report.html advice/report.html

echo "Calibration"
"$ubjbench" calibrate -o fitted.toml
quietly "$ubjbench" replay gen:varmail --target sim --profile fitted.toml

echo "The models beside real ext4, the policies beside libCacheSim, and the manual's commands"
python3 "$project/scripts/check/kernel_bytes.py" "$ubjbench" --short
python3 "$project/scripts/check/replacement.py" "$ubjbench"
python3 "$project/scripts/check/manual.py" "$ubjbench"
