/* Fills and updates an LMDB database in the current folder, for scripts/check/whole_programs.py.
 *
 *     lmdb_writer plain|writemap TRANSACTIONS PUTS_IN_EACH
 */
#include <lmdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void check(int status) {
    if (status != MDB_SUCCESS) {
        fprintf(stderr, "lmdb_writer: %s\n", mdb_strerror(status));
        exit(1);
    }
}

int main(int count, char **words) {
    if (count != 4) return 2;
    MDB_env *environment;
    check(mdb_env_create(&environment));
    check(mdb_env_set_mapsize(environment, 256 << 20));
    check(mdb_env_open(environment, ".", strcmp(words[1], "writemap") ? 0 : MDB_WRITEMAP, 0644));
    char content[200] = {0};
    for (int done = 0; done < atoi(words[2]); done++) {
        MDB_txn *transaction;
        MDB_dbi table;
        check(mdb_txn_begin(environment, NULL, 0, &transaction));
        check(mdb_dbi_open(transaction, NULL, 0, &table));
        for (int put = 0; put < atoi(words[3]); put++) {
            long number = random() % 50000;
            MDB_val key = {sizeof number, &number}, value = {sizeof content, content};
            check(mdb_put(transaction, table, &key, &value, 0));
        }
        check(mdb_txn_commit(transaction));
    }
    mdb_env_close(environment);
    return 0;
}
