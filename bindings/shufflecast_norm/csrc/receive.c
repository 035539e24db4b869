/* Reads batches from the kernel and hands libnorm one checked datagram at a time. */
#include <netinet/udp.h>
#include <string.h>
#include <sys/eventfd.h>
#include <time.h>

#include "layer.h"

enum {
    ANNOUNCE_EVERY = 32, /* packets; a batch or so */
    MAX_REJECTS = 1024,  /* in one call, so that a flood cannot hold libnorm's lock */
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
    in->arrival = 0;
    read_control(in, &message);
    if (in->arrival == 0) in->arrival = sc_clock(CLOCK_REALTIME);
    return true;
}

static bool admit(struct sc_port *port, const uint8_t *packet, size_t size) {
    struct sc_tap *tap = port->tap;
    pthread_mutex_lock(&tap->lock);
    bool admitted = sc_packet_valid(packet, size, &tap->policy);
    if (admitted && tap->policy.restricted) {
        struct sc_source *source = sc_tap_source(tap, sc_packet_node(packet));
        admitted = source != NULL;
        if (source && sc_packet_from_sender(packet))
            sc_meter_count(&source->meter, sc_packet_sequence(packet), size, port->in.arrival);
    }
    if (packet == port->in.bytes) tap->counters.receive_calls++;
    if (admitted) tap->counters.received_packets++;
    else tap->counters.rejected_packets++;
    pthread_mutex_unlock(&tap->lock);
    return admitted;
}

const uint8_t *sc_receive(struct sc_port *port, size_t *size) {
    struct sc_inbox *in = &port->in;
    for (int rejects = 0; rejects < MAX_REJECTS; rejects++) {
        if (in->start == in->end) {
            if (in->unannounced >= ANNOUNCE_EVERY) announce(port);
            if (!refill(port)) break;
        }
        const uint8_t *packet = in->bytes + in->start;
        *size = in->end - in->start < in->segment ? in->end - in->start : in->segment;
        in->start += *size;
        if (admit(port, packet, *size)) {
            in->unannounced++;
            return packet;
        }
    }
    if (in->unannounced) announce(port);
    return NULL;
}
