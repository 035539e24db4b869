/* Memory for received data objects. malloc returns large blocks to the kernel, and faulting them
 * in again costs more than filling them, so a few are kept. */
#include <stdatomic.h>
#include <stdlib.h>

#include "layer.h"

enum { SMALLEST_KEPT = 32 << 10, KEPT_SIZE = 1 << 20, KEPT_COUNT = 16 };

struct block {
    _Alignas(16) bool keep;
    _Alignas(16) char data[];
};

static struct block *_Atomic kept[KEPT_COUNT];
static _Atomic uint64_t largest;

/* The size comes from the wire, and libnorm does not say for which session it asks. */
static char *allocate(size_t size) {
    if (size > largest) return NULL;
    bool keep = size >= SMALLEST_KEPT && size <= KEPT_SIZE;
    struct block *block = NULL;
    for (int i = 0; keep && !block && i < KEPT_COUNT; i++) block = atomic_exchange(&kept[i], NULL);
    if (!block) block = malloc(sizeof *block + (keep ? KEPT_SIZE : size));
    if (!block) return NULL;
    block->keep = keep;
    return block->data;
}

void sc_pool_release(char *data) {
    struct block *block = (struct block *)(data - offsetof(struct block, data));
    for (int i = 0; block->keep && i < KEPT_COUNT; i++) {
        struct block *empty = NULL;
        if (atomic_compare_exchange_strong(&kept[i], &empty, block)) return;
    }
    free(block);
}

void sc_pool_allow(uint64_t size) {
    uint64_t seen = largest;
    while (seen < size && !atomic_compare_exchange_weak(&largest, &seen, size)) {}
}

void sc_pool_install(const void *instance) {
    NormSetAllocationFunctions(instance, allocate, sc_pool_release);
}
