/* The system calls that we stand in for. A descriptor that no tap has adopted passes through. */
#include <errno.h>
#include <fcntl.h>
#include <netinet/udp.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

#include "layer.h"

int __real_bind(int fd, const struct sockaddr *address, socklen_t size);
int __real_close(int fd);
ssize_t __real_sendto(int fd, const void *data, size_t size, int flags,
                      const struct sockaddr *address, socklen_t address_size);
ssize_t __real_recvfrom(int fd, void *data, size_t size, int flags, struct sockaddr *address,
                        socklen_t *address_size);
int __real_epoll_create1(int flags);
int __real_epoll_ctl(int poller, int operation, int fd, struct epoll_event *event);
int __real_epoll_wait(int poller, struct epoll_event *events, int capacity, int timeout);
int __real_timerfd_settime(int fd, int flags, const struct itimerspec *value,
                           struct itimerspec *old);

/* The kernel's default ceiling (fs.nr_open). Only the pages in use take memory. */
enum { MAX_DESCRIPTORS = 1 << 20 };

enum { SHORT_SLICE_NS = 200000 };

static const double LONGEST_NAP = 0.004;

static struct sc_port *_Atomic ports[MAX_DESCRIPTORS];
static struct sc_port *watched[MAX_DESCRIPTORS]; /* by epoll descriptor */
static pthread_rwlock_t watching = PTHREAD_RWLOCK_INITIALIZER;

/* The sleep that this thread's latest data packets ask for, and whether its timer is set to it. */
static _Thread_local double gather;
static _Thread_local bool gathering;

/* Another thread may have held the lock when the process forked. */
static void after_fork(void) { pthread_rwlock_init(&watching, NULL); }

__attribute__((constructor)) static void prepare(void) { pthread_atfork(NULL, NULL, after_fork); }

static bool tracked(int fd) { return fd >= 0 && fd < MAX_DESCRIPTORS; }

static struct sc_port *port_of(int fd) { return tracked(fd) ? ports[fd] : NULL; }

static bool set_option(int fd, int level, int name, int value) {
    return setsockopt(fd, level, name, &value, sizeof value) == 0;
}

int __wrap_bind(int fd, const struct sockaddr *address, socklen_t size) {
    if (sc_adopting && address->sa_family == AF_INET && !port_of(fd)) {
        struct sc_port *port = tracked(fd) ? calloc(1, sizeof *port) : NULL;
        if (!port) {
            errno = ENOMEM;
            return -1;
        }
        port->fd = fd;
        port->tap = sc_adopting;
        port->poller = -1;
        fcntl(fd, F_SETFD, FD_CLOEXEC);
        set_option(fd, SOL_SOCKET, SO_TIMESTAMPNS, 1);
        /* Without this, a packet that the interface's own queue drops counts as sent. */
        set_option(fd, IPPROTO_IP, IP_RECVERR, 1);
        if (port->tap->batching) {
            port->out.gso = set_option(fd, SOL_UDP, UDP_SEGMENT, 0);
            set_option(fd, SOL_UDP, UDP_GRO, 1);
        }
        ports[fd] = port;
    }
    return __real_bind(fd, address, size);
}

/* Moves a port to the list of `poller`, or with -1 to none. */
static void watch(struct sc_port *port, int poller, const struct epoll_event *interest) {
    pthread_rwlock_wrlock(&watching);
    if (port->poller >= 0) {
        struct sc_port **link = &watched[port->poller];
        while (*link != port) link = &(*link)->next;
        *link = port->next;
    }
    port->poller = poller;
    if (poller >= 0) {
        port->interest = *interest;
        port->muted = false;
        port->next = watched[poller];
        watched[poller] = port;
    }
    pthread_rwlock_unlock(&watching);
}

int __wrap_epoll_create1(int flags) {
    return sc_poller = __real_epoll_create1(flags | EPOLL_CLOEXEC);
}

int __wrap_epoll_ctl(int poller, int operation, int fd, struct epoll_event *event) {
    int result = __real_epoll_ctl(poller, operation, fd, event);
    struct sc_port *port = port_of(fd);
    if (port && result == 0 && tracked(poller))
        watch(port, operation == EPOLL_CTL_DEL ? -1 : poller, event);
    return result;
}

int __wrap_close(int fd) {
    struct sc_port *port = port_of(fd);
    if (port) {
        watch(port, -1, NULL);
        ports[fd] = NULL;
        pthread_mutex_lock(&port->tap->lock);
        sc_flush(port);
        pthread_mutex_unlock(&port->tap->lock);
        sc_assembly_discard(&port->replay.assembly);
        free(port);
    }
    if (fd == sc_poller) sc_poller = -1;
    return __real_close(fd);
}

ssize_t __wrap_sendto(int fd, const void *data, size_t size, int flags,
                      const struct sockaddr *address, socklen_t address_size) {
    struct sc_port *port = port_of(fd);
    if (!port) return __real_sendto(fd, data, size, flags, address, address_size);
    pthread_mutex_lock(&port->tap->lock);
    bool taken = sc_transmit(port, data, size, (const struct sockaddr_in *)address);
    if (port->out.gso && sc_packet_type(data) == SC_DATA) gather = port->tap->gather;
    pthread_mutex_unlock(&port->tap->lock);
    if (taken) return (ssize_t)size;
    errno = EAGAIN;
    return -1;
}

static ssize_t deliver(struct sc_port *port, void *data, size_t capacity, void *address,
                       socklen_t *address_size) {
    size_t size;
    const uint8_t *packet = sc_receive(port, &size);
    if (!packet) {
        errno = EAGAIN;
        return -1;
    }
    if (size > capacity) size = capacity;
    memcpy(data, packet, size);
    memcpy(address, &port->in.source, sizeof port->in.source);
    *address_size = sizeof port->in.source;
    return (ssize_t)size;
}

ssize_t __wrap_recvfrom(int fd, void *data, size_t size, int flags, struct sockaddr *address,
                        socklen_t *address_size) {
    struct sc_port *port = port_of(fd);
    if (!port) return __real_recvfrom(fd, data, size, flags, address, address_size);
    return deliver(port, data, size, address, address_size);
}

ssize_t __wrap_recvmsg(int fd, struct msghdr *message, int flags) {
    struct sc_port *port = port_of(fd);
    if (!port) return __real_recvmsg(fd, message, flags);
    ssize_t size = deliver(port, message->msg_iov->iov_base, message->msg_iov->iov_len,
                           message->msg_name, &message->msg_namelen);
    /* libnorm tells multicast from unicast by the destination address. */
    struct cmsghdr *control = CMSG_FIRSTHDR(message);
    message->msg_controllen = 0;
    if (size >= 0 && control) {
        control->cmsg_level = IPPROTO_IP;
        control->cmsg_type = IP_PKTINFO;
        control->cmsg_len = CMSG_LEN(sizeof port->in.destination);
        memcpy(CMSG_DATA(control), &port->in.destination, sizeof port->in.destination);
        message->msg_controllen = CMSG_SPACE(sizeof port->in.destination);
    }
    return size;
}

/* libnorm paces packet by packet. Waking it once a batch instead lets it catch up in one run. */
int __wrap_timerfd_settime(int fd, int flags, const struct itimerspec *value,
                           struct itimerspec *old) {
    struct itimerspec later = *value;
    long floor = (long)(gather * 1e9);
    gather = 0;
    gathering = value->it_value.tv_sec == 0 && value->it_value.tv_nsec < floor;
    if (gathering) later.it_value.tv_nsec = floor;
    return __real_timerfd_settime(fd, flags, &later, old);
}

/* ICMP reports stay queued, and the socket ready, until they are read. */
static void discard_errors(const struct sc_port *port) {
    struct msghdr nothing = {0};
    for (int i = 0; i < 64; i++)
        if (__real_recvmsg(port->fd, &nothing, MSG_ERRQUEUE | MSG_DONTWAIT) < 0) break;
}

static bool holds_input(const struct sc_port *port) {
    return port->interest.events & EPOLLIN &&
           (port->in.start < port->in.end || port->in.unannounced ||
            port->replay.stage != SC_REPLAY_OVER);
}

/* Midway through a large object a wake-up for each batch gains nothing, and costs as much as the
 * batch. So the thread naps, as with a network card's interrupt moderation. */
static int moderate(struct sc_port *port, int timeout) {
    int nap = port->in.nap < LONGEST_NAP ? (int)(port->in.nap * 1000) : (int)(LONGEST_NAP * 1000);
    port->in.nap = 0;
    if ((nap > 0) != port->muted) {
        struct epoll_event interest = port->interest;
        if (nap > 0) interest.events &= ~(uint32_t)EPOLLIN;
        if (__real_epoll_ctl(port->poller, EPOLL_CTL_MOD, port->fd, &interest) == 0)
            port->muted = nap > 0;
    }
    return port->muted && (timeout < 0 || timeout > nap) ? nap : timeout;
}

/* Sends what must not wait, and returns how long the thread may sleep. */
static int before_sleep(struct sc_port *port, int timeout, bool *refused) {
    struct sc_outbox *out = &port->out;
    timeout = holds_input(port) ? 0 : moderate(port, timeout);
    pthread_mutex_lock(&port->tap->lock);
    if (timeout != 0 && out->count) {
        /* A young batch waits for the packets that are one short sleep away. */
        bool young = sc_clock(CLOCK_MONOTONIC) - out->opened_at < port->tap->gather;
        if (gathering && young && !out->sealed) gather = port->tap->gather;
        else if (!sc_flush(port) && !(port->interest.events & EPOLLOUT)) timeout = 1;
    }
    if (out->refused_since != 0 && port->interest.events & EPOLLOUT) *refused = true;
    pthread_mutex_unlock(&port->tap->lock);
    return timeout;
}

static int after_sleep(const struct sc_port *port, struct epoll_event *events, int count,
                       int capacity) {
    int i = 0;
    while (i < count && events[i].data.ptr != port->interest.data.ptr) i++;
    if (i < count && events[i].events & EPOLLERR) {
        discard_errors(port);
        events[i].events = (events[i].events & ~(uint32_t)EPOLLERR) | EPOLLIN;
    }
    /* libnorm stops after 100 packets and counts on the kernel to say that there are more. */
    if ((holds_input(port) || port->muted) && i < capacity) {
        if (i == count) events[count++] = (struct epoll_event){.data = port->interest.data};
        events[i].events |= EPOLLIN;
    }
    return count;
}

/* A socket's buffer lasts only a few milliseconds. From Linux 6.12 a thread that asks for a short
 * time slice gets a core sooner, though no more of it. Earlier kernels ignore the request. */
static void ask_for_short_slices(void) {
    static _Thread_local bool asked;
    struct {
        uint32_t size, policy;
        uint64_t flags;
        int32_t nice;
        uint32_t priority;
        uint64_t runtime, deadline, period;
    } attributes;
    if (asked) return;
    asked = true;
    if (syscall(SYS_sched_getattr, 0, &attributes, sizeof attributes, 0) == 0 &&
        attributes.policy == SCHED_OTHER) {
        attributes.runtime = SHORT_SLICE_NS;
        syscall(SYS_sched_setattr, 0, &attributes, 0);
    }
}

int __wrap_epoll_wait(int poller, struct epoll_event *events, int capacity, int timeout) {
    if (!tracked(poller)) return __real_epoll_wait(poller, events, capacity, timeout);
    ask_for_short_slices();
    bool refused = false;
    pthread_rwlock_rdlock(&watching);
    for (struct sc_port *port = watched[poller]; port; port = port->next)
        timeout = before_sleep(port, timeout, &refused);
    pthread_rwlock_unlock(&watching);
    gathering = false;
    /* The socket stays writable while the interface's queue is full, so libnorm would spin. */
    if (refused) nanosleep(&(struct timespec){.tv_nsec = 200000}, NULL);

    int count = __real_epoll_wait(poller, events, capacity, timeout);
    if (count < 0) return count;
    pthread_rwlock_rdlock(&watching);
    for (const struct sc_port *port = watched[poller]; port; port = port->next)
        count = after_sleep(port, events, count, capacity);
    pthread_rwlock_unlock(&watching);
    return count;
}
