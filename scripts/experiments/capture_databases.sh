#!/usr/bin/env bash
# Records five databases at work, into FOLDER/NAME.ubjt. It takes about a minute.
#
#     scripts/experiments/capture_databases.sh BINARY FOLDER
#
# Needs root, and Debian's postgresql, rocksdb-tools, sqlite3, liblmdb-dev and redis-server.
set -euo pipefail

ubjbench=$(realpath "${1:?usage: capture_databases.sh BINARY FOLDER}")
mkdir -p "${2:?name a folder for the captures}"
out=$(realpath "$2")
checks=$(dirname "$(realpath "$0")")/../check
work=$(mktemp -d -p /var/tmp)
trap 'rm -rf "$work"' EXIT
chmod 777 "$work"

# Its arguments are a name, a command that is not recorded, and one that is.
record() {
    mkdir -m 777 "$work/$1"
    cd "$work/$1"
    timeout 120 sh -ec "$2" >/dev/null
    sync -f .
    timeout 120 "$ubjbench" capture --force -o "$out/$1.ubjt" --dir . -- sh -ec "$3" >/dev/null
}

tools=$(find /usr/lib/postgresql -maxdepth 2 -name bin | sort -V | tail -1)
as_owner="setpriv --reuid postgres --regid postgres --clear-groups $tools"
start="$as_owner/pg_ctl -D db -l db/log -w -o '-c listen_addresses= -k $work' start"
stop="$as_owner/pg_ctl -D db -w stop"
pgbench="$as_owner/pgbench -h $work"
record postgresql "$as_owner/initdb -N db; $start; $pgbench -q -i -s 8 postgres; $stop" \
    "$start; $pgbench -n -N -c 8 -t 2000 postgres; $stop"

rocks="db_bench --db=db --compression_type=none --seed=1 --num=100000 --value_size=1000 --write_buffer_size=8000000"
record rocksdb "$rocks --benchmarks=fillrandom" \
    "$rocks --benchmarks=overwrite --use_existing_db --sync=1 --writes=20000"

rows="CREATE TABLE t (k INTEGER PRIMARY KEY, v); INSERT INTO t SELECT value, randomblob(200) FROM generate_series(0, 49999);"
update="UPDATE t SET v = randomblob(200) WHERE k = (SELECT abs(random()) % 50000);"
record sqlite-wal "sqlite3 db 'PRAGMA journal_mode=WAL; $rows'" "yes '$update' | head -10000 | sqlite3 db"
record sqlite-rollback "sqlite3 db '$rows'" "yes '$update' | head -2500 | sqlite3 db"

cc -O2 -o "$work/lmdb_writer" "$checks/lmdb_writer.c" -llmdb
record lmdb "$work/lmdb_writer plain 50 500" "$work/lmdb_writer plain 4000 5"

socket=$work/redis.socket
record redis true "redis-server --port 0 --unixsocket $socket --appendonly yes --appendfsync always --save '' \
        --auto-aof-rewrite-min-size 8mb &
    until [ -S $socket ]; do sleep 0.01; done
    redis-benchmark -s $socket -c 8 -n 30000 -t set -r 5000 -d 1000 -q
    redis-cli -s $socket shutdown
    wait"
