/* Prints the nanoseconds that PMDK takes for one durable 4 KiB write at a random place.
 *
 *     pmem_peer blk|memcpy same|bare FILE POOL_BYTES SPAN_BLOCKS WRITES
 *
 * With `same`, each write does what a replay does beside the commit: it makes new data, reads the
 * clock and counts its latency. With `bare`, it copies one fixed buffer and does nothing else.
 */
#define _GNU_SOURCE
#include <libpmem.h>
#include <libpmemblk.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

enum { BLOCK_BYTES = 4096, SECTOR_WORDS = 64, BLOCK_SECTORS = 8, COLLAPSE_ADVICE = 25 };

static _Alignas(64) uint64_t data[BLOCK_SECTORS][SECTOR_WORDS], noise[SECTOR_WORDS];
static volatile uint64_t latency_counts[1 << 16];

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000L + now.tv_nsec;
}

static uint64_t mix(uint64_t value) {
    value = (value ^ value >> 32) * 0xbf58476d1ce4e5b9;
    value = (value ^ value >> 32) * 0x94d049bb133111eb;
    return value ^ value >> 32;
}

/* As src/scheme/payload.rs does. */
static void make_data(uint64_t block, uint64_t version) {
    for (int sector = 0; sector < BLOCK_SECTORS; sector++) {
        uint64_t key = mix(mix(block * BLOCK_SECTORS + sector) ^ version);
        for (int word = 0; word < SECTOR_WORDS; word++)
            data[sector][word] = noise[word] ^ key;
    }
}

int main(int argc, char **argv) {
    if (argc != 7)
        return 2;
    int does_same_work = strcmp(argv[2], "same") == 0;
    size_t pool_bytes = atol(argv[4]);
    long span_blocks = atol(argv[5]), writes = atol(argv[6]);
    PMEMblkpool *pool = NULL;
    char *memory = NULL;
    if (strcmp(argv[1], "blk") == 0)
        pool = pmemblk_create(argv[3], BLOCK_BYTES, pool_bytes, 0600);
    else
        memory = pmem_map_file(argv[3], pool_bytes, PMEM_FILE_CREATE | PMEM_FILE_EXCL, 0600, NULL, NULL);
    if (!pool && !memory) {
        perror(argv[3]);
        return 1;
    }
    unlink(argv[3]);

    /* A replay has its addresses ready too. */
    uint32_t *blocks = malloc(writes * sizeof *blocks);
    if (!blocks)
        return 1;
    for (long index = 0; index < writes; index++)
        blocks[index] = random() % span_blocks;
    for (int word = 0; word < SECTOR_WORDS; word++)
        noise[word] = mix(word + 1);
    make_data(0, 0);

    int64_t started_ns = 0, last_ns = 0;
    /* One pass in order first, so that no page fault is timed. */
    for (long index = -span_blocks; index < writes; index++) {
        long block = index < 0 ? index + span_blocks : blocks[index];
        if (index == 0) {
            /* Our pool asks for huge pages in the same way. The handle is the start of its pool. */
            if (madvise(memory ? memory : (char *)pool, pool_bytes, COLLAPSE_ADVICE) != 0)
                perror("the peer has no huge pages");
            started_ns = last_ns = now_ns();
        }
        if (does_same_work)
            make_data(block, index);
        if (memory)
            pmem_memcpy_persist(memory + block * BLOCK_BYTES, data, BLOCK_BYTES);
        else if (pmemblk_write(pool, data, block) != 0) {
            perror("pmemblk_write");
            return 1;
        }
        if (does_same_work) {
            int64_t ended_ns = now_ns();
            latency_counts[(uint16_t)(ended_ns - last_ns)]++;
            last_ns = ended_ns;
        }
    }
    printf("%f\n", (double)(now_ns() - started_ns) / writes);
    return 0;
}
