#!/usr/bin/env bash
# Holds the advice on dm-writecache to the real one, in an emulated machine whose drive takes 2 ms
# for each request. It takes ten minutes. It needs Debian's dmsetup, ndctl and sqlite3.
#
#     scripts/guest/advice.sh BINARY
set -euo pipefail

here=$(dirname "$(realpath "$0")")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp "${1:?usage: scripts/guest/advice.sh BINARY}" "$work/ubjbench"
mkdir -p "$work/scripts/check"
cp "$here"/../check/*.py "$work/scripts/check"
cat >"$work/in_guest.sh" <<'SCRIPT'
#!/usr/bin/env bash
set -e
mount -t configfs none /sys/kernel/config
python3 scripts/check/advice.py ubjbench guest
SCRIPT
GUEST_MODULES="null_blk dm-writecache" GUEST_THREADS=single GUEST_TIMEOUT_S=2400 \
    "$here/boot.sh" "$work" "$work/in_guest.sh"
