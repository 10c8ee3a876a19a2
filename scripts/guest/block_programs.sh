#!/usr/bin/env bash
# Holds `--pace program` on block traces to real programs, recorded with blktrace in an emulated
# machine. Its two drives take 2 ms and 20 ms for each request. It takes a quarter of an hour.
#
#     scripts/guest/block_programs.sh BINARY
set -euo pipefail

here=$(dirname "$(realpath "$0")")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp "${1:?usage: scripts/guest/block_programs.sh BINARY}" "$work/ubjbench"
mkdir -p "$work/scripts/check"
cp "$here"/../check/{common,block_programs,block_recording}.py "$work/scripts/check"
cat >"$work/in_guest.sh" <<'SCRIPT'
#!/usr/bin/env bash
set -e
mount -t configfs none /sys/kernel/config
mount -t debugfs none /sys/kernel/debug
python3 scripts/check/block_programs.py ubjbench guest
SCRIPT
GUEST_MODULES=null_blk GUEST_THREADS=single GUEST_TIMEOUT_S=2400 "$here/boot.sh" "$work" "$work/in_guest.sh"
