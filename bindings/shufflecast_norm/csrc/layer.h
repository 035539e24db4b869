/* The layer between libnorm and the kernel.
 *
 * libnorm makes one system call a packet. It is linked in statically with -Wl,--wrap, so that
 * sockets.c stands in for those calls: transmit.c gathers datagrams for UDP_SEGMENT, and receive.c
 * takes UDP_GRO batches apart, has packet.c and stamp.c check each datagram, meters it in tap.c
 * and offers it to express.c.
 *
 * A tap's mutex guards the tap and its ports. It is taken after libnorm's lock, never before. */
#ifndef SC_LAYER_H
#define SC_LAYER_H

#include <errno.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>

#include "norm_api.h"

#include "express.h"
#include "frames.h"
#include "layer_api.h"
#include "packet.h"
#include "proof.h"
#include "stamp.h"

/* Takes as long wherever the difference is. */
static inline bool sc_same(const uint8_t *one, const uint8_t *other, size_t size) {
    uint8_t difference = 0;
    for (size_t i = 0; i < size; i++) difference |= one[i] ^ other[i];
    return !difference;
}

/* A batch's size counts each packet's Ethernet, IP and UDP headers, as traffic shapers do. They
 * take a batch apart if it is over their burst, which is often 64 KiB. */
enum { SC_BATCH_BYTES = 65500, SC_BATCH_PACKETS = 63, SC_FRAMING = 42, SC_DATAGRAM_BYTES = 65536 };

union sc_segmentation {
    char bytes[CMSG_SPACE(sizeof(uint16_t))];
    struct cmsghdr aligned;
};

/* Has the kernel cut `message` into datagrams of `segment` bytes. */
static inline void sc_ask_segmentation(struct msghdr *message, union sc_segmentation *control,
                                       uint16_t segment) {
    memset(control, 0, sizeof *control);
    control->aligned.cmsg_level = SOL_UDP;
    control->aligned.cmsg_type = UDP_SEGMENT;
    control->aligned.cmsg_len = CMSG_LEN(sizeof segment);
    memcpy(CMSG_DATA(&control->aligned), &segment, sizeof segment);
    message->msg_control = control->bytes;
    message->msg_controllen = sizeof control->bytes;
}

/* Either the kernel or the device cannot segment, or the segments are too large for the route. */
static inline bool sc_refuses_batch(int error) {
    return error == EIO || error == EINVAL || error == EMSGSIZE;
}

struct sc_source {
    uint32_t node;
    struct sc_freshness freshness;
    struct sc_meter meter;
    struct sc_express express;
};

struct sc_tap {
    pthread_mutex_t lock;
    const void *session;
    int doorbell; /* an eventfd, rung when a received object is complete */
    bool batching;
    double gather; /* the shortest sleep between two runs of data packets, in seconds */
    struct sc_policy policy;
    uint8_t key[SC_KEY_SIZE];
    struct sc_freshness own;
    struct sc_source *sources; /* sorted by node */
    size_t source_count;
    struct sc_counters counters;
    double sent_at[65536]; /* by sequence number */
};

/* Datagrams on their way out: all of `segment` bytes, but the last may be shorter. */
struct sc_outbox {
    struct sockaddr_in destination;
    size_t start, end, segment, count;
    bool sealed;          /* nothing more may join it */
    bool gso;
    double opened_at;
    double refused_since; /* when the interface's queue first turned it away, or 0 */
    uint8_t bytes[SC_DATAGRAM_BYTES];
};

/* What the kernel delivered in one call and libnorm has not yet read. */
struct sc_inbox {
    struct sockaddr_in source;
    struct in_pktinfo destination;
    size_t start, end, segment;
    double arrival;
    size_t capacity;      /* of the socket's buffer, or 0 if not yet asked */
    double nap;           /* how long reading may be put off, in seconds */
    unsigned reads;       /* since libnorm was last told that there is nothing more */
    unsigned unannounced; /* packets read since the last look for completed objects */
    uint8_t bytes[SC_DATAGRAM_BYTES];
};

/* One of a session's sockets. */
struct sc_port {
    int fd;
    struct sc_tap *tap;
    int poller; /* the epoll descriptor that watches it, or -1 */
    struct epoll_event interest;
    bool muted; /* the poller ignores input, against libnorm's interest */
    struct sc_port *next; /* of the same poller */
    struct sc_outbox out;
    struct sc_inbox in;
    struct sc_replay replay;
};

extern _Thread_local struct sc_tap *sc_adopting;
extern _Thread_local int sc_poller;

double sc_clock(clockid_t clock);
/* A packet's arrival by clock.c's time, from the kernel's stamp or 0 and the arrival before it. */
double sc_arrival(double stamp, double previous);
struct sc_source *sc_tap_source(struct sc_tap *tap, uint32_t node);
void sc_meter_count(struct sc_meter *meter, uint16_t sequence, size_t size, double arrival);

/* The caller of these two holds the tap's mutex. They return false while the kernel has no room. */
bool sc_transmit(struct sc_port *port, const void *packet, size_t size,
                 const struct sockaddr_in *destination);
bool sc_flush(struct sc_port *port);

/* The next datagram that passes the checks, valid until the next call, or NULL. */
const uint8_t *sc_receive(struct sc_port *port, size_t *size);

void sc_pool_install(const void *instance);
char *sc_pool_allocate(size_t size);
size_t sc_pool_size(const char *data);
/* libnorm's next allocation on this thread gets `data`. One that it did not take is released. */
void sc_pool_hand_over(char *data);

ssize_t __real_recvmsg(int fd, struct msghdr *message, int flags);

#endif
