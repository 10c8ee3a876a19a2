#!/usr/bin/env bash
# The guest's side of writecache.sh. Each workload runs through a cache of 8 MiB, which is then
# emptied. The bytes that reached the origin are compared with the model's.
set -euo pipefail

origin=/dev/nvme0n1
cached=/dev/mapper/cached
blocks=gen:synthetic,requests=10k,rate=1k
# shellcheck disable=SC2054 # The commas belong to the names of generators.
declare -A traces=(
    ["skewed, no flushes"]=$blocks,read=0%,span=64M,pattern=zipf
    ["skewed, with flushes and reads"]=$blocks,read=30%,span=64M,pattern=zipf,flush-every=8
    ["uniform over 6 MiB"]=$blocks,read=0%,span=6M,flush-every=32
    ["uniform over 16 MiB"]=$blocks,read=0%,span=16M
    ["mixed sizes over 12 MiB"]=$blocks,read=0%,span=12M,size=4K-16K,flush-every=100
)
rows="CREATE TABLE t (k, v); CREATE INDEX i ON t (k);"
insert="INSERT INTO t VALUES (random(), randomblob(200));"
declare -A programs=(
    ["SQLite with a rollback journal, on ext4"]="(echo '$rows'; yes '$insert' | head -300) | sqlite3 db"
    ["SQLite with WAL, on ext4"]="(echo 'PRAGMA journal_mode=WAL; $rows'; yes '$insert' | head -1000) | sqlite3 db"
)

written() {
    local fields
    read -ra fields <"/sys/block/${origin#/dev/}/stat"
    echo $((512 * fields[6]))
}

# The cache is the start of the NVDIMM in both modes.
make_cache() {
    dd if=/dev/zero of=/dev/mapper/small bs=4K count=1 oflag=direct status=none
    dmsetup create --noudevsync cached --table \
        "0 $(blockdev --getsz $origin) writecache $1 $origin /dev/mapper/small 4096 0"
    dmsetup mknodes
}

modelled() {
    /work/ubjbench replay "$1" --scheme "$2" --target sim --pace trace --scm-size 8M --journal-size 16M \
        --json - 2>/dev/null |
        python3 -c 'import json, sys; print(json.load(sys.stdin)["runs"][0]["device"]["write_bytes"])'
}

# Its arguments are the workload, the mode, the bytes before it, the trace, and a scheme with no cache.
end_case() {
    local scheme=writecache
    [[ $2 == p ]] || scheme=writecache-ssd
    dmsetup message cached 0 flush
    echo "$1|$scheme|$(($(written) - $3))|$(modelled "$4" $scheme)|$(modelled "$4" "$5")" >>/tmp/figures
}

ndctl create-namespace -f -e namespace0.0 -m fsdax >/dev/null
until [[ -e /dev/pmem0 ]]; do sleep 0.2; done
dmsetup create --noudevsync small --table "0 16384 linear /dev/pmem0 0"
dmsetup mknodes
mkdir /tmp/volume

for mode in p s; do
    for name in "${!traces[@]}"; do
        make_cache $mode
        before=$(written)
        /work/ubjbench replay "${traces[$name]}" --scheme direct --pace trace --target $cached \
            --overwrite-target --no-prefill >/dev/null 2>/tmp/said || (cat /tmp/said && false)
        end_case "$name" $mode "$before" "${traces[$name]}" direct
        dmsetup remove --noudevsync --retry cached
    done
done
for mode in p s; do
    for name in "${!programs[@]}"; do
        mkfs.ext4 -qF -b 4096 -J size=16 -E nodiscard,lazy_itable_init=1,lazy_journal_init=1 $origin
        make_cache $mode
        mount -o noinit_itable $cached /tmp/volume
        before=$(written)
        (cd /tmp/volume && /work/ubjbench capture --method strace --force -o /tmp/program.ubjt -- \
            sh -c "${programs[$name]}" >/dev/null 2>&1)
        umount /tmp/volume
        end_case "$name" $mode "$before" /tmp/program.ubjt ordered
        dmsetup remove --noudevsync --retry cached
    done
done

echo "Linux $(uname -r)"
python3 - <<'END'
import statistics, sys
print("| workload | scheme | MB with no cache | MB at the real origin | model ÷ real |\n|---|---|--:|--:|--:|")
errors = {}
for line in sorted(open("/tmp/figures")):
    name, scheme, real, model, bare = line.split("|")
    ratio = int(model) / int(real)
    errors.setdefault(scheme, []).append(abs(ratio - 1))
    print(f"| {name} | `{scheme}` | {int(bare) / 1e6:.1f} | {int(real) / 1e6:.1f} | {ratio:.2f} |")
for scheme, found in errors.items():
    print(f"{scheme}: {statistics.median(found):.1%} at the median, and {max(found):.1%} at worst.")
sys.exit(any(statistics.median(found) > 0.1 for found in errors.values()))
END
