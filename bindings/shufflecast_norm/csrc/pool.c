/* Memory for received data objects. malloc returns large blocks to the kernel, and faulting them
 * in again costs more than filling them, so a few are kept. */
#include <stdatomic.h>
#include <stdlib.h>

#include "layer.h"

enum { SMALLEST_KEPT = 32 << 10, KEPT_SIZE = 2 << 20, KEPT_COUNT = 8 };

struct block {
    size_t size;
    _Alignas(16) char data[];
};

static struct block *_Atomic kept[KEPT_COUNT];
static _Atomic uint64_t largest;
static _Thread_local char *handed_over;

static struct block *block_of(const char *data) {
    return (struct block *)(data - offsetof(struct block, data));
}

static bool worth_keeping(size_t size) { return size >= SMALLEST_KEPT && size <= KEPT_SIZE; }

char *sc_pool_take(size_t size) {
    bool keep = worth_keeping(size);
    struct block *block = NULL;
    for (int i = 0; keep && !block && i < KEPT_COUNT; i++) block = atomic_exchange(&kept[i], NULL);
    if (!block) block = malloc(sizeof *block + (keep ? KEPT_SIZE : size));
    if (!block) return NULL;
    block->size = size;
    return block->data;
}

/* The size comes from the wire, and libnorm does not say for which session it asks. */
char *sc_pool_allocate(size_t size) { return size > largest ? NULL : sc_pool_take(size); }

void sc_pool_release(char *data) {
    struct block *block = block_of(data);
    for (int i = 0; worth_keeping(block->size) && i < KEPT_COUNT; i++) {
        struct block *empty = NULL;
        if (atomic_compare_exchange_strong(&kept[i], &empty, block)) return;
    }
    free(block);
}

size_t sc_pool_size(const char *data) { return block_of(data)->size; }

void sc_pool_hand_over(char *data) {
    if (handed_over) sc_pool_release(handed_over);
    handed_over = data;
}

static char *allocate_for_libnorm(size_t size) {
    char *data = handed_over ? handed_over : sc_pool_allocate(size);
    handed_over = NULL;
    return data;
}

void sc_pool_allow(uint64_t size) {
    uint64_t seen = largest;
    while (seen < size && !atomic_compare_exchange_weak(&largest, &seen, size)) {}
}

void sc_pool_install(const void *instance) {
    NormSetAllocationFunctions(instance, allocate_for_libnorm, sc_pool_release);
}

void sc_pool_trim(void) {
    for (int i = 0; i < KEPT_COUNT; i++) free(atomic_exchange(&kept[i], NULL));
}
