/* Reads batches from the kernel and hands libnorm one checked datagram at a time. */
#include <netinet/udp.h>
#include <string.h>
#include <sys/eventfd.h>
#include <time.h>

#include "layer.h"

enum {
    ANNOUNCE_EVERY = 32, /* packets; a batch or so */
    READS_A_TURN = 32,   /* then libnorm lets go of its lock, however much more is waiting */
};

/* libnorm's own descriptor becomes readable for every few packets of an object. The doorbell lets
 * the application sleep until a whole one is there. We run on libnorm's thread, under its lock. */
static void announce(struct sc_port *port) {
    port->in.unannounced = 0;
    if (NormCountCompletedObjects(port->tap->session)) eventfd_write(port->tap->doorbell, 1);
}

static void read_control(struct sc_inbox *in, struct msghdr *message) {
    for (struct cmsghdr *c = CMSG_FIRSTHDR(message); c; c = CMSG_NXTHDR(message, c)) {
        if (c->cmsg_level == SOL_UDP && c->cmsg_type == UDP_GRO) {
            int segment;
            memcpy(&segment, CMSG_DATA(c), sizeof segment);
            if (segment > 0) in->segment = (size_t)segment;
        } else if (c->cmsg_level == IPPROTO_IP && c->cmsg_type == IP_PKTINFO) {
            memcpy(&in->destination, CMSG_DATA(c), sizeof in->destination);
        } else if (c->cmsg_level == SOL_SOCKET && c->cmsg_type == SCM_TIMESTAMPNS) {
            struct timespec time;
            memcpy(&time, CMSG_DATA(c), sizeof time);
            in->arrival = (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
        }
    }
}

static bool refill(struct sc_port *port) {
    struct sc_inbox *in = &port->in;
    struct iovec space = {in->bytes, sizeof in->bytes};
    union {
        char bytes[192];
        struct cmsghdr aligned;
    } control;
    struct msghdr message = {.msg_name = &in->source,
                             .msg_namelen = sizeof in->source,
                             .msg_iov = &space,
                             .msg_iovlen = 1,
                             .msg_control = control.bytes,
                             .msg_controllen = sizeof control.bytes};
    ssize_t size = __real_recvmsg(port->fd, &message, MSG_DONTWAIT);
    if (size < 0) return false;
    in->start = 0;
    in->end = in->segment = (size_t)size;
    double previous = in->arrival;
    in->arrival = in->nap = 0;
    read_control(in, &message);
    if (in->capacity == 0 && in->end > in->segment) {
        int capacity = 0;
        getsockopt(port->fd, SOL_SOCKET, SO_RCVBUF, &capacity, &(socklen_t){sizeof capacity});
        in->capacity = (size_t)capacity;
    }
    in->arrival = sc_arrival(in->arrival, previous);
    return true;
}

/* Checks and counts a packet. The caller holds the tap's mutex. */
static enum sc_verdict judge(struct sc_port *port, uint8_t *packet, size_t size,
                             struct sc_source **checked) {
    struct sc_tap *tap = port->tap;
    struct sc_inbox *in = &port->in;
    /* A packet that follows a checked one in its batch, exactly as predicted, never reaches libnorm
     * and brings only payload, which no stamp covers. So it needs no check of its own. */
    struct sc_source *source = *checked;
    if (!source || !sc_express_predicts(&source->express, packet, size)) {
        bool valid = sc_packet_valid(packet, size, &tap->policy);
        source = valid ? sc_tap_source(tap, sc_packet_node(packet)) : NULL;
        if (tap->policy.restricted)
            valid = source && sc_stamp_valid(packet, size, tap->key, &source->freshness);
        *checked = valid ? source : NULL;
        if (!valid) {
            tap->counters.rejected_packets++;
            return SC_TAKEN;
        }
    }
    enum sc_verdict verdict = SC_PASS;
    if (source && sc_packet_from_sender(packet)) {
        if (tap->batching)
            verdict = sc_express_offer(&source->express, &port->replay, packet, size, in->arrival);
        if (verdict == SC_LATER) return verdict;
        if (in->start + size == in->end)
            in->nap = sc_express_time_for(&source->express, in->capacity / 8, in->arrival);
        sc_meter_count(&source->meter, sc_packet_sequence(packet), size, in->arrival);
    }
    tap->counters.received_packets++;
    return verdict;
}

/* Goes through the batch until libnorm has something to see: a packet of it, or a replay. */
static const uint8_t *scan(struct sc_port *port, size_t *size, bool fresh) {
    struct sc_inbox *in = &port->in;
    const uint8_t *passed = NULL;
    struct sc_source *checked = NULL;
    pthread_mutex_lock(&port->tap->lock);
    port->tap->counters.receive_calls += fresh;
    do {
        uint8_t *packet = in->bytes + in->start;
        *size = in->end - in->start < in->segment ? in->end - in->start : in->segment;
        enum sc_verdict verdict = judge(port, packet, *size, &checked);
        if (verdict != SC_LATER) in->start += *size;
        if (verdict == SC_PASS) passed = packet;
    } while (!passed && port->replay.stage == SC_REPLAY_OVER && in->start < in->end);
    pthread_mutex_unlock(&port->tap->lock);
    return passed;
}

const uint8_t *sc_receive(struct sc_port *port, size_t *size) {
    struct sc_inbox *in = &port->in;
    sc_pool_hand_over(NULL);
    while (in->reads < READS_A_TURN) {
        const uint8_t *packet = sc_replay_next(&port->replay, size);
        if (!packet) {
            bool fresh = in->start == in->end;
            if (fresh && in->unannounced >= ANNOUNCE_EVERY) announce(port);
            if (fresh && !refill(port)) break;
            in->reads += fresh;
            packet = scan(port, size, fresh);
        }
        if (packet) {
            in->unannounced++;
            return packet;
        }
    }
    in->reads = 0;
    if (in->unannounced) announce(port);
    return NULL;
}
