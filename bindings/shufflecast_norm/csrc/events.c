/* Fetches the next wanted event together with its details. */
#include "layer.h"

enum { OBJECT_DATA = 1, RX_OBJECT_COMPLETED = 20 };

/* `wanted` has a bit for each event type. */
bool sc_next_event(const void *instance, uint64_t wanted, struct sc_event *event) {
    NormEvent *norm = &event->norm;
    do {
        if (!NormGetNextEvent(instance, norm, false)) return false;
    } while (!(wanted >> norm->type & 1));
    event->node = norm->sender ? NormNodeGetId(norm->sender) : 0;
    event->data = NULL;
    if (norm->object) {
        event->object_type = NormObjectGetType(norm->object);
        event->size = NormObjectGetSize(norm->object);
        event->info_size = NormObjectGetInfo(norm->object, event->info, sizeof event->info);
        bool received = norm->sender && event->object_type == OBJECT_DATA;
        const char *data = received ? NormDataAccessData(norm->object) : NULL;
        /* libnorm takes an object that came by express.c for a single byte. */
        if (data) event->size = (int64_t)sc_pool_size(data);
        if (data && norm->type == RX_OBJECT_COMPLETED)
            event->data = NormDataDetachData(norm->object);
    }
    return true;
}
