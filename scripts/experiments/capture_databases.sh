#!/usr/bin/env bash
# Records ten databases at work, into FOLDER/NAME.ubjt. It takes two minutes.
#
#     scripts/experiments/capture_databases.sh BINARY FOLDER
#
# Needs root, and Debian's postgresql, rocksdb-tools, sqlite3, liblmdb-dev, redis-server,
# mariadb-server, etcd-server, etcd-client, firebird3.0-utils, firebird3.0-server-core, python3-plyvel
# and python3-bsddb3.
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

socket=$work/mariadb.socket
client="--no-defaults --socket $socket"
start="mariadbd $client --user root --datadir \$PWD/db --skip-networking --log-error=log &
    until [ -S $socket ]; do sleep 0.01; done"
stop="mariadb-admin $client shutdown; wait"
rows="CREATE DATABASE d; USE d; CREATE TABLE t (k INT PRIMARY KEY, v BLOB) SELECT seq k, random_bytes(200) v FROM seq_0_to_199999"
record mariadb "mariadb-install-db --no-defaults --user=root --datadir=\$PWD/db; $start; mariadb $client -e '$rows'; $stop" \
    "$start; mariadb-slap $client --create-schema d --concurrency 8 --number-of-queries 40000 --delimiter ';' \
        --query 'SET @k = floor(rand() * 200000); UPDATE t SET v = random_bytes(200) WHERE k = @k'; $stop"

# A socket of etcd is a file in the current folder, whose name must look like a host and a port.
urls="--listen-client-urls unix://client:1 --advertise-client-urls unix://client:1 --listen-peer-urls unix://peer:1"
record etcd true "etcd --data-dir db $urls 2>/dev/null &
    until [ -S client:1 ]; do sleep 0.01; done
    ETCDCTL_API=3 etcdctl --endpoints unix://client:1 check perf --load m || true
    kill \$!
    wait"

cat >"$work/rows.sql" <<'END'
CREATE DATABASE 'db'; CREATE TABLE t (k INT PRIMARY KEY, v VARCHAR(200)); COMMIT; SET TERM !;
EXECUTE BLOCK AS DECLARE k INT = 0; BEGIN WHILE (k < 200000) DO BEGIN
    INSERT INTO t VALUES (:k, lpad('', 200, uuid_to_char(gen_uuid()))); k = k + 1; END END! COMMIT!
END
shuf -r -n 4000 -i 0-199999 |
    sed "s/.*/UPDATE t SET v = lpad('', 200, uuid_to_char(gen_uuid())) WHERE k = &; COMMIT;/" >"$work/updates.sql"
record firebird "isql-fb -q -i $work/rows.sql" "isql-fb -q -i $work/updates.sql ./db"

# Its arguments are a library, a count of synced transactions, and the rows that each one puts.
cat >"$work/put.py" <<'END'
import os, random, sys
library, transactions, rows = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
if library == "leveldb":
    import plyvel
    store = plyvel.DB("db", create_if_missing=True)
else:
    from bsddb3 import db
    shared = db.DBEnv()
    shared.set_cachesize(0, 8 << 20)
    shared.open(".", db.DB_CREATE | db.DB_PRIVATE | db.DB_INIT_MPOOL | db.DB_INIT_LOG | db.DB_INIT_TXN)
    store = db.DB(shared)
    store.open("db", db.DB_BTREE, db.DB_CREATE | db.DB_AUTO_COMMIT)
for _ in range(transactions):
    pairs = [(b"%08d" % random.randrange(200000), os.urandom(200)) for _ in range(rows)]
    if library == "leveldb":
        with store.write_batch(sync=True) as batch:
            for pair in pairs:
                batch.put(*pair)
    else:
        transaction = shared.txn_begin()
        for pair in pairs:
            store.put(*pair, txn=transaction)
        transaction.commit()
store.close()
END
for library in leveldb berkeley-db; do
    record "$library" "/usr/bin/python3 $work/put.py $library 200 1000" "/usr/bin/python3 $work/put.py $library 15000 4"
done
