#!/usr/bin/env bash
# Holds the model of dm-writecache to the real one, in an emulated machine. It prints the table of
# docs/rivals.md, and takes five minutes. It needs Debian's dmsetup, ndctl, sqlite3 and strace.
#
#     scripts/guest/writecache.sh BINARY
set -euo pipefail

here=$(dirname "$(realpath "$0")")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp "${1:?usage: scripts/guest/writecache.sh BINARY}" "$work/ubjbench"
GUEST_MODULES=dm-writecache GUEST_TIMEOUT_S=900 "$here/boot.sh" "$work" "$here/writecache_in_guest.sh"
