/* The time of day as it would be had nobody set the clock since this library was loaded.
 * libnorm's timers would stop for as long as the real one is set back. */
#include <sys/time.h>
#include <time.h>

#include "layer.h"

static time_t epoch; /* the time of day at which the monotonic clock read 0 */

__attribute__((constructor)) static void start(void) {
    epoch = (time_t)(sc_clock(CLOCK_REALTIME) - sc_clock(CLOCK_MONOTONIC));
}

int __wrap_gettimeofday(struct timeval *time, void *zone) {
    struct timespec now;
    (void)zone;
    clock_gettime(CLOCK_MONOTONIC, &now);
    *time = (struct timeval){epoch + now.tv_sec, now.tv_nsec / 1000};
    return 0;
}

double sc_arrival(double stamp, double previous) {
    double age = stamp == 0 ? 0 : sc_clock(CLOCK_REALTIME) - stamp;
    double arrival = (double)epoch + sc_clock(CLOCK_MONOTONIC) - (age > 0 ? age : 0);
    /* The age is wrong if the clock was set while the packet waited. */
    return arrival > previous ? arrival : previous;
}
