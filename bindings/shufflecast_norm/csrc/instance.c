/* Starts and ends an instance, and fetches its events together with their details. */
#include <unistd.h>

#include "layer.h"

enum { OBJECT_DATA = 1, RX_OBJECT_COMPLETED = 20 };

/* libnorm 1.5.9 never closes an instance's epoll descriptor. sockets.c notes here the one that it
 * opens on this thread, and clears the note should a later release close it after all. */
_Thread_local int sc_poller = -1;

const void *sc_instance_open(int *poller) {
    sc_poller = -1;
    const void *instance = NormCreateInstance(false);
    *poller = sc_poller;
    if (instance) sc_pool_install(instance);
    return instance;
}

void sc_instance_close(const void *instance, int poller) {
    sc_poller = poller;
    NormDestroyInstance(instance);
    if (sc_poller >= 0) close(sc_poller);
}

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
