/* Gathers a socket's datagrams and hands them to the kernel in one call. */
#include <errno.h>
#include <string.h>
#include <time.h>

#include "layer.h"

/* How long a batch waits for room in the interface's queue before it is sent packet by packet. */
static const double PATIENCE = 0.05;

static ssize_t send_run(struct sc_port *port, size_t size) {
    struct sc_outbox *out = &port->out;
    struct iovec run = {out->bytes + out->start, size};
    struct msghdr message = {.msg_name = &out->destination,
                             .msg_namelen = sizeof out->destination,
                             .msg_iov = &run,
                             .msg_iovlen = 1};
    union sc_segmentation control;
    if (size > out->segment) sc_ask_segmentation(&message, &control, (uint16_t)out->segment);
    port->tap->counters.send_calls++;
    return sendmsg(port->fd, &message, MSG_DONTWAIT);
}

static void record(struct sc_port *port, size_t size, double now) {
    struct sc_outbox *out = &port->out;
    struct sc_tap *tap = port->tap;
    for (size_t at = 0; at < size; at += out->segment) {
        const uint8_t *packet = out->bytes + out->start + at;
        size_t length = size - at < out->segment ? size - at : out->segment;
        tap->counters.sent_packets++;
        tap->counters.sent_bytes += length;
        if (sc_packet_from_sender(packet)) tap->sent_at[sc_packet_sequence(packet)] = now;
        if (sc_packet_type(packet) == SC_DATA)
            tap->counters.sent_data_bytes += length - sc_packet_header(packet);
    }
}

bool sc_flush(struct sc_port *port) {
    struct sc_outbox *out = &port->out;
    bool retried = false, gso = out->gso;
    out->sealed = true;
    while (out->start < out->end) {
        double now = sc_clock(CLOCK_MONOTONIC);
        bool patient = out->refused_since == 0 || now - out->refused_since < PATIENCE;
        size_t size = out->end - out->start;
        if (size > out->segment && !(gso && patient)) size = out->segment;
        if (send_run(port, size) >= 0) {
            record(port, size, now);
            out->gso = gso; /* single packets pass where a batch did not */
        } else if (errno == EAGAIN || errno == EINTR) {
            return false;
        } else if (errno == ENOBUFS && patient) {
            if (out->refused_since == 0) out->refused_since = now;
            return false;
        } else if (size > out->segment && sc_refuses_batch(errno)) {
            gso = false;
            continue;
        } else if (!retried) {
            retried = true; /* the error may be an ICMP report about an earlier packet */
            continue;
        } else {
            /* libnorm would retry at full rate for ever. To NORM this is loss like any other. */
            port->tap->counters.send_errors++;
        }
        out->start += size;
    }
    out->start = out->end = out->count = 0;
    out->refused_since = 0;
    out->sealed = false;
    return true;
}

static bool fits(const struct sc_outbox *out, size_t size, const struct sockaddr_in *destination) {
    return !out->sealed && size <= out->segment &&
           destination->sin_port == out->destination.sin_port &&
           destination->sin_addr.s_addr == out->destination.sin_addr.s_addr;
}

bool sc_transmit(struct sc_port *port, const void *packet, size_t size,
                 const struct sockaddr_in *destination) {
    struct sc_outbox *out = &port->out;
    struct sc_tap *tap = port->tap;
    if (tap->policy.restricted) size += SC_STAMP_SIZE;
    if (out->count && !fits(out, size, destination) && !sc_flush(port)) return false;
    if (out->count == 0) {
        out->destination = *destination;
        out->segment = size;
        out->opened_at = sc_clock(CLOCK_MONOTONIC);
    }
    if (tap->policy.restricted)
        sc_stamp(out->bytes + out->end, packet, size - SC_STAMP_SIZE, tap->key, &tap->own);
    else memcpy(out->bytes + out->end, packet, size);
    out->end += size;
    out->count++;
    bool full =
        out->count == SC_BATCH_PACKETS || (out->count + 1) * (size + SC_FRAMING) > SC_BATCH_BYTES;
    /* Only data comes in runs. Whatever else there is ends the batch, and does not wait. */
    if (full || size < out->segment || !out->gso || sc_packet_type(packet) != SC_DATA)
        sc_flush(port);
    return true;
}
