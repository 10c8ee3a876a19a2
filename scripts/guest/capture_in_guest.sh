#!/bin/bash
# `capture` with blktrace, run by scripts/guest/boot.sh with the binary in its work folder.
set -euo pipefail

if ! grep -qs '^ubjbench ' /sys/block/nvme0n1/device/serial; then
    echo "this script formats /dev/nvme0n1; run it only through scripts/guest/boot.sh" >&2
    exit 2
fi
cp ubjbench /tmp/
cd /tmp
mkdir spool
export TMPDIR=/tmp/spool

expect() {
    if [[ $2 != "$3" ]]; then
        echo "FAILED: $1: found $2, expected $3"
        exit 1
    fi
    echo "ok: $1: $2"
}

# Sums the sizes of one operation in a CSV trace; a third argument of 0 leaves metadata out.
bytes() {
    # shellcheck disable=SC2016
    /busybox awk -F, -v op="$2" -v meta="${3:-1}" '$3 == op && $7 <= meta { n += $5 } END { print n + 0 }' "$1"
}

leftovers() {
    {
        ls -A spool
        ls -d volume
        losetup -a
        grep volume /proc/mounts
        /busybox pidof blktrace
        ls /sys/kernel/debug/block/*/dropped
    } 2>/dev/null || true
}

await() {
    for _ in {1..200}; do
        if eval "$1"; then return; fi
        sleep 0.1
    done
}

scratch=(./ubjbench capture --method blktrace --dir volume --scratch-size 64M --force -o out.csv)

said=$("${scratch[@]}" -- true 2>&1 || true)
expect "without debugfs it names both remedies" "$(grep -c 'mount -t debugfs.*--method strace' <<<"$said")" 1
mount -t debugfs none /sys/kernel/debug

work='mkdir volume/sub; dd if=/dev/zero of=volume/sub/a bs=1M count=2 conv=fsync status=none
      for _ in 1 2; do sleep 0.5; cat volume/sub/a >/dev/null; done'
"${scratch[@]}" --json out.json -- sh -c "$work"
expect "data written to the scratch volume" "$(bytes out.csv write 0)" 2097152
expect "data read twice past the thinned cache" "$(bytes out.csv read 0)" 4194304
expect "the fsync is a flush" "$(grep -c -m1 flush out.csv)" 1
expect "no journal and no dropped events" "$(grep -c '"warnings": \[\]' out.json)" 1
expect "left behind" "$(leftovers)" ""

"${scratch[@]}" --keep-cache -- sh -c "$work"
expect "data read with --keep-cache" "$(bytes out.csv read 0)" 0

# Each capture is stopped once its command has made a file; only SIGTERM leaves it time to write.
for signal in TERM KILL; do
    rm -f out.csv started
    "${scratch[@]}" -- sh -c 'echo x >volume/a; echo $$ >started; exec sleep 100' &
    capture=$!
    await '[[ -s started ]]'
    kill -"$signal" "$capture"
    status=0
    wait "$capture" || status=$?
    if [[ $signal == TERM ]]; then
        expect "stopped, it keeps the trace" "$status $(bytes out.csv write 0)" "130 4096"
    else
        kill "$(<started)"
        # shellcheck disable=SC2016
        await '[[ -z $(leftovers) ]]'
    fi
    expect "left behind after SIG$signal" "$(leftovers)" ""
done

mkdir full
touch full/precious
said=$(./ubjbench capture --method blktrace --dir full -o never.csv -- true 2>&1 || true)
expect "a folder with files is refused" "$(grep -c 'empty or new folder' <<<"$said") $(ls full)" "1 precious"

# On a drive, against the kernel's own counters of sectors read and written.
mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0,nodiscard /dev/nvme0n1 65536
mkdir drive
# Or ext4 reads its bitmaps at a random moment, which may fall before the capture starts.
mount -o no_prefetch_block_bitmaps /dev/nvme0n1 drive
sync
read -r -a before </sys/block/nvme0n1/stat
# shellcheck disable=SC2016
./ubjbench capture --device /dev/nvme0n1 -o drive.csv --json drive.json -- \
    sh -c 'for n in 1 2 3 4 5; do dd if=/dev/zero of=drive/$n bs=64k count=$n conv=fsync status=none; done'
read -r -a after </sys/block/nvme0n1/stat
expect "bytes read and written on a drive" "$(bytes drive.csv read) $(bytes drive.csv write)" \
    "$(((after[2] - before[2]) * 512)) $(((after[6] - before[6]) * 512))"
# shellcheck disable=SC2016
expect "requests with no latency or no thread" \
    "$(/busybox awk -F, '$8 == "" || $9 == "" { n++ } END { print n + 0 }' drive.csv)" 0
expect "its journal is noticed" "$(grep -c trace-has-journal drive.json)" 1

# The same counters hold the readers to the text of the kernel's other tracers.
events=/sys/kernel/debug/tracing/events/block
echo 1 | tee $events/block_{bio_queue,rq_issue,rq_complete}/enable >/dev/null
read -r -a before </sys/block/nvme0n1/stat
perf record -q -a -e block:block_rq_issue -o perf.data --no-buildid --synth=no -- \
    dd if=drive/5 of=drive/6 bs=64k iflag=direct conv=fsync status=none
read -r -a after </sys/block/nvme0n1/stat
echo 0 >$events/enable
cat /sys/kernel/debug/tracing/trace >ftrace.txt
perf script -i perf.data >perf.txt
for source in 'ftrace.txt --events Q' 'ftrace.txt --events D' 'ftrace.txt --events C' 'perf.txt --events D'; do
    # shellcheck disable=SC2086
    ./ubjbench convert $source text.csv --force --device "$(</sys/block/nvme0n1/dev)" 2>/dev/null
    expect "bytes in $source" "$(bytes text.csv read) $(bytes text.csv write)" \
        "$(((after[2] - before[2]) * 512)) $(((after[6] - before[6]) * 512))"
done

mount -t securityfs none /sys/kernel/security
echo integrity >/sys/kernel/security/lockdown
said=$("${scratch[@]}" -- true 2>&1 || true)
expect "in lockdown it says so" "$(grep -c 'lockdown.*--method strace' <<<"$said")" 1
expect "left behind at the end" "$(leftovers)" ""
