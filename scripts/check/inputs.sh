#!/usr/bin/env bash
# The checks of trace readers, generators and capture that need other programs or a guest.
#
#     scripts/check/inputs.sh BINARY
#
# Needs root, and the packages that .ci/run installs. PUBLIC_TRACES may name a folder of other people's
# traces with an expected.tsv, which are then checked too.
set -euo pipefail

binary=$(realpath "${1:?usage: scripts/check/inputs.sh BINARY}")
cd "$(dirname "$0")/../.."
public=${PUBLIC_TRACES:-../shared/traces/public}
export PYTHONDONTWRITEBYTECODE=1

python3 scripts/check/peers.py "$binary"
python3 scripts/check/capture.py "$binary"
python3 scripts/check/whole_programs.py "$binary" --short
python3 scripts/check/replay.py "$binary"
if [[ -f $public/expected.tsv ]]; then
    python3 scripts/check/public_traces.py "$binary" "$public"
else
    echo "skipped: no folder of public traces"
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp "$binary" "$work/ubjbench"
export GUEST_THREADS=single
scripts/guest/boot.sh "$work" scripts/guest/capture_in_guest.sh
GUEST_MODULES=xfs GUEST_TIMEOUT_S=400 scripts/guest/boot.sh "$work" scripts/guest/kernel_capture_in_guest.sh
