/* Preloaded into one process, whose wall clock `step_clock` then sets. The machine's is left alone.
 * Like a real step, it also moves the kernel's stamps on packets. */
#define _GNU_SOURCE
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

static _Atomic long offset;

void step_clock(int seconds) { offset += seconds; }

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = (int)syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_REALTIME) time->tv_sec += offset;
    return result;
}

int gettimeofday(struct timeval *time, void *zone) {
    int result = (int)syscall(SYS_gettimeofday, time, zone);
    time->tv_sec += offset;
    return result;
}

ssize_t recvmsg(int fd, struct msghdr *message, int flags) {
    ssize_t size = syscall(SYS_recvmsg, fd, message, flags);
    if (size < 0) return size;
    for (struct cmsghdr *c = CMSG_FIRSTHDR(message); c; c = CMSG_NXTHDR(message, c)) {
        if (c->cmsg_level == SOL_SOCKET && c->cmsg_type == SCM_TIMESTAMPNS) {
            struct timespec stamp;
            memcpy(&stamp, CMSG_DATA(c), sizeof stamp);
            stamp.tv_sec += offset;
            memcpy(CMSG_DATA(c), &stamp, sizeof stamp);
        }
    }
    return size;
}
