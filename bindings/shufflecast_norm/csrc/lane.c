/* A lane: short frames and their confirmations, sent and awaited on the caller's own thread.
 *
 * One thread may send and gather while another reads. Each half has a mutex, held for the length
 * of a call, so that closing can wait until no call uses the descriptors. */
#include <errno.h>
#include <linux/filter.h>
#include <netinet/udp.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <time.h>

#include "layer.h"

enum { IP_AND_UDP = 28, READS_A_CALL = 256, CONFIRMATIONS_A_READ = 16 };

struct sc_lane {
    struct sc_lane_sockets fds;
    uint32_t node;
    uint8_t proof_key[SC_PROOF_KEY];
    atomic_bool closed;

    pthread_mutex_t sending;
    bool gso;
    uint32_t serial;
    uint64_t number;
    uint32_t awaited[SC_MAX_AWAITED];
    size_t awaited_count;

    pthread_mutex_t reading;
    bool borrowed;
    struct sc_frames frames;
    struct sockaddr_in source;
    bool multicast;
    size_t start, end, segment;
    uint8_t batch[SC_DATAGRAM_BYTES];
};

bool sc_accept_only(int fd, uint8_t version) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_B | BPF_ABS, sizeof(struct udphdr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, version, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
        BPF_STMT(BPF_RET | BPF_K, 0),
    };
    struct sock_fprog program = {sizeof code / sizeof *code, code};
    return setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program) == 0;
}

static bool watch(int poller, int operation, int fd, uint32_t events) {
    struct epoll_event interest = {.events = events, .data.fd = fd};
    return epoll_ctl(poller, operation, fd, &interest) == 0;
}

struct sc_lane *sc_lane_open(const struct sc_lane_sockets *fds, uint32_t node, const uint8_t *key,
                             const uint8_t *proof_key, bool batching) {
    bool watched = watch(fds->inputs, EPOLL_CTL_ADD, fds->shared, EPOLLIN) &&
                   watch(fds->inputs, EPOLL_CTL_ADD, fds->own, EPOLLIN) &&
                   watch(fds->inputs, EPOLL_CTL_ADD, fds->kick, EPOLLIN) &&
                   watch(fds->poller, EPOLL_CTL_ADD, fds->inputs, EPOLLIN);
    struct sc_lane *lane = watched ? calloc(1, sizeof *lane) : NULL;
    if (!lane) return NULL;
    lane->fds = *fds;
    lane->node = node;
    memcpy(lane->frames.key, key, SC_KEY_SIZE);
    memcpy(lane->proof_key, proof_key, SC_PROOF_KEY);
    pthread_mutex_init(&lane->sending, NULL);
    pthread_mutex_init(&lane->reading, NULL);
    sc_accept_only(fds->shared, SC_LANE_VERSION);
    if (batching) {
        lane->gso = setsockopt(fds->out, SOL_UDP, UDP_SEGMENT, &(int){0}, sizeof(int)) == 0;
        setsockopt(fds->shared, SOL_UDP, UDP_GRO, &(int){1}, sizeof(int));
        setsockopt(fds->own, SOL_UDP, UDP_GRO, &(int){1}, sizeof(int));
    }
    return lane;
}

void sc_lane_close(struct sc_lane *lane) {
    lane->closed = true;
    eventfd_write(lane->fds.kick, 1);
    pthread_mutex_lock(&lane->sending);
    pthread_mutex_unlock(&lane->sending);
    pthread_mutex_lock(&lane->reading);
    pthread_mutex_unlock(&lane->reading);
}

void sc_lane_free(struct sc_lane *lane) {
    sc_frames_free(&lane->frames);
    free(lane);
}

uint64_t sc_lane_rejected(const struct sc_lane *lane) { return lane->frames.rejected; }

static struct sockaddr_in address_of(uint64_t place) {
    return (struct sockaddr_in){.sin_family = AF_INET,
                                .sin_port = htons((uint16_t)place),
                                .sin_addr.s_addr = htonl((uint32_t)(place >> 16))};
}

/* Returns false at the deadline, or when a signal has come. */
static bool await_input(int fd, double deadline) {
    double left = deadline - sc_clock(CLOCK_MONOTONIC);
    if (left < 0) left = 0;
    struct timespec span = {(time_t)left, (long)((left - (double)(time_t)left) * 1e9)};
    return ppoll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, &span, NULL) > 0;
}

/* Sending */

struct batch {
    uint8_t headers[SC_BATCH_PACKETS][SC_PIECE_HEADER];
    struct iovec parts[2 * SC_BATCH_PACKETS + 1];
    size_t packets, part_count;
};

/* Lists the next packets of a frame that lies in two parts, and moves `piece` past them. */
static void fill(struct batch *batch, struct sc_piece *piece, const struct iovec frame[2],
                 size_t room, size_t most, const uint8_t *key) {
    batch->packets = batch->part_count = 0;
    while (batch->packets < most && piece->offset < piece->size) {
        uint8_t *header = batch->headers[batch->packets++];
        sc_piece_write(header, piece, key);
        batch->parts[batch->part_count++] = (struct iovec){header, SC_PIECE_HEADER};
        size_t at = piece->offset, split = frame[0].iov_len;
        size_t end = piece->size - at < room ? piece->size : at + room;
        if (at < split) {
            size_t size = (end < split ? end : split) - at;
            batch->parts[batch->part_count++] = (struct iovec){(char *)frame[0].iov_base + at, size};
            at += size;
        }
        if (at < end)
            batch->parts[batch->part_count++] =
                (struct iovec){(char *)frame[1].iov_base + (at - split), end - at};
        piece->offset = (uint32_t)end;
    }
}

static bool transmit(int fd, struct batch *batch, uint16_t segment, uint64_t place) {
    struct sockaddr_in address = address_of(place);
    struct msghdr message = {.msg_name = &address,
                             .msg_namelen = sizeof address,
                             .msg_iov = batch->parts,
                             .msg_iovlen = batch->part_count};
    union sc_segmentation control;
    if (batch->packets > 1) sc_ask_segmentation(&message, &control, segment);
    return sendmsg(fd, &message, MSG_DONTWAIT) >= 0;
}

static void send_frame(struct sc_lane *lane, const struct iovec frame[2], size_t packet_size,
                       uint64_t place) {
    size_t segment = packet_size - IP_AND_UDP, most = SC_BATCH_BYTES / (segment + SC_FRAMING);
    if (most > SC_BATCH_PACKETS) most = SC_BATCH_PACKETS;
    struct sc_piece piece = {lane->node, lane->serial,
                             (uint32_t)(frame[0].iov_len + frame[1].iov_len), 0};
    struct batch batch;
    bool gso = lane->gso;
    while (piece.offset < piece.size) {
        struct sc_piece before = piece;
        fill(&batch, &piece, frame, segment - SC_PIECE_HEADER, gso ? most : 1, lane->frames.key);
        if (transmit(lane->fds.out, &batch, (uint16_t)segment, place)) {
            lane->gso = gso; /* single packets pass where a batch did not */
        } else if (batch.packets > 1 && sc_refuses_batch(errno)) {
            gso = false;
            piece = before;
        } else {
            return; /* the rest would be of no use */
        }
    }
}

void sc_lane_send(struct sc_lane *lane, const char *head, size_t head_size, bool prove,
                  const char *payload, size_t size, size_t packet_size, const uint64_t *places,
                  size_t count) {
    struct iovec frame[] = {{(void *)head, head_size}, {(void *)payload, size}};
    uint8_t proven[SC_LONGEST_HEADER + SC_PROOF_SIZE];
    if (prove) {
        memcpy(proven, head, head_size);
        sc_prove(proven + head_size, lane->proof_key, proven, head_size, frame[1].iov_base, size);
        frame[0] = (struct iovec){proven, head_size + SC_PROOF_SIZE};
    }
    pthread_mutex_lock(&lane->sending);
    lane->serial++;
    for (size_t i = 0; i < count && !lane->closed; i++)
        send_frame(lane, frame, packet_size, places[i]);
    pthread_mutex_unlock(&lane->sending);
}

void sc_lane_expect(struct sc_lane *lane, uint64_t number, const uint32_t *nodes, size_t count) {
    pthread_mutex_lock(&lane->sending);
    lane->number = number;
    lane->awaited_count = count;
    memcpy(lane->awaited, nodes, count * sizeof *nodes);
    pthread_mutex_unlock(&lane->sending);
}

static int read_confirmations(struct sc_lane *lane) {
    uint8_t packets[CONFIRMATIONS_A_READ][SC_CONFIRMATION_SIZE + 1];
    struct iovec spaces[CONFIRMATIONS_A_READ];
    struct mmsghdr messages[CONFIRMATIONS_A_READ];
    for (int i = 0; i < CONFIRMATIONS_A_READ; i++) {
        spaces[i] = (struct iovec){packets[i], sizeof packets[i]};
        messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &spaces[i], .msg_iovlen = 1}};
    }
    int count = recvmmsg(lane->fds.out, messages, CONFIRMATIONS_A_READ, MSG_DONTWAIT, NULL);
    for (int i = 0; i < count; i++) {
        uint32_t node = sc_confirmation_read(packets[i], messages[i].msg_len, lane->node,
                                             lane->number, lane->frames.key);
        for (size_t at = 0; node && at < lane->awaited_count; at++)
            if (lane->awaited[at] == node) lane->awaited[at] = lane->awaited[--lane->awaited_count];
    }
    return count;
}

size_t sc_lane_gather(struct sc_lane *lane, double timeout, uint32_t *missing) {
    double deadline = sc_clock(CLOCK_MONOTONIC) + timeout;
    pthread_mutex_lock(&lane->sending);
    for (int i = 0; i < READS_A_CALL && !lane->closed; i++) {
        if (read_confirmations(lane) == CONFIRMATIONS_A_READ) continue;
        if (!lane->awaited_count) break;
        /* Another thread may send meanwhile. Closing then only makes this wait in vain. */
        pthread_mutex_unlock(&lane->sending);
        bool ready = await_input(lane->fds.out, deadline);
        pthread_mutex_lock(&lane->sending);
        if (!ready) break;
    }
    size_t count = lane->awaited_count;
    memcpy(missing, lane->awaited, count * sizeof *missing);
    pthread_mutex_unlock(&lane->sending);
    return count;
}

/* Reading */

static bool refill(struct sc_lane *lane, int fd) {
    struct iovec space = {lane->batch, sizeof lane->batch};
    union {
        char bytes[CMSG_SPACE(sizeof(int))];
        struct cmsghdr aligned;
    } control;
    struct msghdr message = {.msg_name = &lane->source,
                             .msg_namelen = sizeof lane->source,
                             .msg_iov = &space,
                             .msg_iovlen = 1,
                             .msg_control = control.bytes,
                             .msg_controllen = sizeof control.bytes};
    ssize_t size = recvmsg(fd, &message, MSG_DONTWAIT);
    if (size < 0) return false;
    int segment = 0;
    struct cmsghdr *c = CMSG_FIRSTHDR(&message);
    if (c && c->cmsg_level == SOL_UDP && c->cmsg_type == UDP_GRO)
        memcpy(&segment, CMSG_DATA(c), sizeof segment);
    lane->start = 0;
    lane->end = (size_t)size;
    lane->segment = segment > 0 ? (size_t)segment : (size_t)size;
    lane->multicast = fd == lane->fds.shared;
    return true;
}

static bool scan(struct sc_lane *lane, struct sc_frame *frame) {
    while (lane->start < lane->end) {
        size_t left = lane->end - lane->start, size = left < lane->segment ? left : lane->segment;
        struct sc_piece piece;
        const uint8_t *data = sc_frames_take(&lane->frames, lane->batch + lane->start, size, &piece);
        lane->start += size;
        if (data && piece.node != lane->node) {
            uint64_t source = ntohl(lane->source.sin_addr.s_addr);
            *frame = (struct sc_frame){(const char *)data, piece.size,
                                       source << 16 | ntohs(lane->source.sin_port), lane->multicast,
                                       sc_proven(data, piece.size, lane->proof_key)};
            return true;
        }
    }
    return false;
}

/* A socket that has input. -1 at the deadline, after a kick, or when a signal has come. */
static int await_socket(struct sc_lane *lane, double deadline) {
    struct epoll_event ready[3];
    double left = deadline - sc_clock(CLOCK_MONOTONIC);
    int count = epoll_wait(lane->fds.inputs, ready, 3, left > 0 ? (int)(left * 1000) + 1 : 0);
    int chosen = -1, last = lane->multicast ? lane->fds.shared : lane->fds.own;
    for (int i = 0; i < count; i++) {
        if (ready[i].data.fd == lane->fds.kick) {
            if (!lane->closed) eventfd_read(lane->fds.kick, &(eventfd_t){0});
            return -1;
        }
        /* The two take turns, so that a flood on one does not starve the other. */
        if (chosen < 0 || chosen == last) chosen = ready[i].data.fd;
    }
    return chosen;
}

bool sc_lane_read(struct sc_lane *lane, double timeout, bool borrow, struct sc_frame *frame) {
    double deadline = sc_clock(CLOCK_MONOTONIC) + timeout;
    bool found = false;
    pthread_mutex_lock(&lane->reading);
    if (borrow && !lane->borrowed && !lane->closed) {
        lane->borrowed = true;
        watch(lane->fds.poller, EPOLL_CTL_MOD, lane->fds.inputs, 0);
    }
    for (int i = 0; !lane->closed && !(found = scan(lane, frame)) && i < READS_A_CALL; i++) {
        int fd = await_socket(lane, deadline);
        if (fd < 0) break;
        refill(lane, fd);
    }
    pthread_mutex_unlock(&lane->reading);
    return found;
}

bool sc_lane_give_back(struct sc_lane *lane) {
    pthread_mutex_lock(&lane->reading);
    if (lane->borrowed && !lane->closed)
        watch(lane->fds.poller, EPOLL_CTL_MOD, lane->fds.inputs, EPOLLIN);
    lane->borrowed = false;
    bool unread = lane->start < lane->end;
    pthread_mutex_unlock(&lane->reading);
    return unread;
}

/* It takes no mutex, so the caller must keep it from overlapping with sc_lane_close. */
void sc_lane_confirm(struct sc_lane *lane, uint32_t to, uint64_t number, uint64_t place) {
    uint8_t packet[SC_CONFIRMATION_SIZE];
    struct sockaddr_in address = address_of(place);
    sc_confirmation_write(packet, lane->node, to, number, lane->frames.key);
    if (!lane->closed)
        sendto(lane->fds.own, packet, sizeof packet, MSG_DONTWAIT, (struct sockaddr *)&address,
               sizeof address);
}
