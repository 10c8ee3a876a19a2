#!/bin/bash
# `capture --method kernel` on the guest's older kernel, run by scripts/guest/boot.sh with the binary
# in its work folder. It needs GUEST_MODULES=xfs and GUEST_THREADS=single.
set -euo pipefail

if ! grep -qs '^ubjbench ' /sys/block/nvme0n1/device/serial; then
    echo "this script formats /dev/nvme0n1; run it only through scripts/guest/boot.sh" >&2
    exit 2
fi
cp ubjbench /tmp/
cd /tmp
mkdir data

expect() {
    if [[ $2 != "$3" ]]; then
        echo "FAILED: $1: found $2, expected $3"
        cat said json
        exit 1
    fi
    echo "ok: $1: $2"
}

# A figure under `file_level` or `file_ops` of the last capture.
figure() {
    sed -n "/\"file_level\"/,\$s/^ *\"$1\": \([0-9]*\).*/\1/p" json | head -n 1
}

capture() {
    ./ubjbench capture --method kernel --dir data --force -o t.ubjt --json json "$@" >said 2>&1 || cat said
}

for kind in ext4 xfs; do
    wipefs --all --quiet /dev/nvme0n1
    "mkfs.$kind" -q /dev/nvme0n1
    mount /dev/nvme0n1 data
    capture -- sh -c 'cd data; mkdir d; dd if=/dev/zero of=d/f bs=4k count=128 conv=fsync; mv d/f f; rmdir d; : >g; rm g'
    expect "$kind, a shell" "$(figure write_bytes) $(figure fsyncs) $(figure creates) $(figure deletes)" "524288 1 2 1"
    ./ubjbench replay t.ubjt --scheme linux-tmpfs >said 2>&1
    for engine in "libaio --direct=1" "io_uring --direct=1" io_uring mmap; do
        read -ra flags <<<"--name=f --filename=data/f --size=512k --bs=4k --iodepth=4 --ioengine=$engine"
        capture -- timeout 100 fio --thread --rw=randwrite --end_fsync=1 "${flags[@]}"
        expect "$kind, $engine" "$(figure write_bytes) $(figure fsyncs) $(figure missing_bytes)" "524288 1 0"
    done
    expect "  it says what this kernel cannot show" "$(grep -c 'capture-limits.*not in memory' said)" 1

    dd if=/dev/zero of=data/log bs=512 oflag=dsync status=none &
    server=$!
    capture --pid "$server" --duration 1s
    kill "$server"
    wait "$server" || true
    # A write that had begun before the capture shows only as a page that becomes dirty.
    flushes=$(sed -n 's/^  "flushes": \([0-9]*\),/\1/p' json)
    expect "$kind, attached: each of $flushes writes syncs" "$((flushes > 0 && $(figure writes) - flushes <= 1))" 1
    umount data
done
