/* A session's settings, counters and meters, as Python sees them. */
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

#include "layer.h"

/* A packet further behind than this is not late: the numbers wrapped while we heard nothing. */
enum { MAX_REORDERING = 4096 };

_Thread_local struct sc_tap *sc_adopting;

bool sc_layer_linked(void) { return SC_LAYER_LINKED; }

double sc_clock(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

struct sc_tap *sc_tap_open(const void *session, bool batching) {
    struct sc_tap *tap = calloc(1, sizeof *tap);
    if (!tap) return NULL;
    tap->doorbell = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    if (tap->doorbell < 0) {
        free(tap);
        return NULL;
    }
    pthread_mutex_init(&tap->lock, NULL);
    tap->session = session;
    tap->batching = batching;
    tap->policy.max_data_size = UINT32_MAX; /* until there is a receiver, nothing is allocated */
    return tap;
}

static void free_sources(struct sc_tap *tap) {
    for (size_t i = 0; i < tap->source_count; i++)
        sc_assembly_discard(&tap->sources[i].express.assembly);
    free(tap->sources);
}

void sc_tap_close(struct sc_tap *tap) {
    close(tap->doorbell);
    pthread_mutex_destroy(&tap->lock);
    free_sources(tap);
    free(tap);
}

void sc_tap_adopt(struct sc_tap *tap) { sc_adopting = tap; }

int sc_tap_doorbell(const struct sc_tap *tap) { return tap->doorbell; }

void sc_tap_limit(struct sc_tap *tap, uint64_t max_data_size) {
    pthread_mutex_lock(&tap->lock);
    tap->policy.max_data_size = max_data_size;
    pthread_mutex_unlock(&tap->lock);
}

struct sc_source *sc_tap_source(struct sc_tap *tap, uint32_t node) {
    size_t low = 0, high = tap->source_count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (tap->sources[middle].node == node) return &tap->sources[middle];
        if (tap->sources[middle].node < node) low = middle + 1;
        else high = middle;
    }
    return NULL;
}

/* `nodes` is sorted. Those that were allowed before keep their state. */
bool sc_tap_restrict(struct sc_tap *tap, const uint8_t *key, const uint32_t *nodes, size_t count) {
    struct sc_source *sources = calloc(count + 1, sizeof *sources);
    if (!sources) return false;
    pthread_mutex_lock(&tap->lock);
    for (size_t i = 0; i < count; i++) {
        struct sc_source *known = sc_tap_source(tap, nodes[i]);
        sources[i] = known ? *known : (struct sc_source){.node = nodes[i]};
        if (known) known->express.assembly.data = NULL;
    }
    free_sources(tap);
    tap->sources = sources;
    tap->source_count = count;
    tap->policy.restricted = true;
    memcpy(tap->key, key, SC_KEY_SIZE);
    pthread_mutex_unlock(&tap->lock);
    return true;
}

void sc_tap_pace(struct sc_tap *tap, double gather) {
    pthread_mutex_lock(&tap->lock);
    tap->gather = tap->batching ? gather : 0;
    pthread_mutex_unlock(&tap->lock);
}

void sc_meter_count(struct sc_meter *meter, uint16_t sequence, size_t size, double arrival) {
    int16_t advance = (int16_t)(sequence - meter->sequence);
    if (meter->packets == 0 || advance < -MAX_REORDERING) advance = 1;
    meter->packets++;
    meter->bytes += size;
    if (advance <= 0) return;
    if (advance == 2 && meter->run >= 2) meter->scattered++;
    meter->run = advance == 1 ? meter->run + 1 : 1;
    meter->expected += (uint64_t)advance;
    meter->sequence = sequence;
    meter->arrival = arrival;
}

bool sc_tap_meter(struct sc_tap *tap, uint32_t node, struct sc_meter *meter) {
    pthread_mutex_lock(&tap->lock);
    const struct sc_source *source = sc_tap_source(tap, node);
    if (source) *meter = source->meter;
    pthread_mutex_unlock(&tap->lock);
    return source != NULL;
}

double sc_tap_sent_at(struct sc_tap *tap, uint16_t sequence) {
    pthread_mutex_lock(&tap->lock);
    double time = tap->sent_at[sequence];
    pthread_mutex_unlock(&tap->lock);
    return time;
}

void sc_tap_counters(struct sc_tap *tap, struct sc_counters *counters) {
    pthread_mutex_lock(&tap->lock);
    *counters = tap->counters;
    pthread_mutex_unlock(&tap->lock);
}
