/* The ceiling: multicast UDP in GSO and GRO batches inside a window, and nothing else.
 *
 * There is no header, repair or authentication. Each full segment of the payload starts with its
 * own index, stamped beforehand, so a receiver reads straight into the destination and moves only
 * what came out of order. Both loops return 0 or an errno; a lost packet ends them with EAGAIN
 * once the socket's receive timeout has passed.
 */
#include <errno.h>
#include <netinet/in.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>

enum { MOST_SEGMENTS = 64, MOST_BYTES = 65507, MOST_RECEIVERS = 4096 };

struct credit {
    uint64_t receiver, bytes;
};

static size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

void stamp(char *payload, size_t size, size_t segment) {
    for (uint32_t index = 0; index < size / segment; index++)
        memcpy(payload + index * segment, &index, sizeof index);
}

int send_all(int socket, const struct sockaddr_in *group, const char *payload, size_t size,
             size_t segment, size_t window, size_t receivers) {
    uint64_t credited[MOST_RECEIVERS] = {0};
    size_t batch = smaller(MOST_SEGMENTS, smaller(MOST_BYTES, window / 2) / segment) * segment;
    size_t sent = 0, slowest = 0;
    if (receivers > MOST_RECEIVERS || batch == 0) return EINVAL;
    while (slowest < size) {
        size_t length = smaller(batch, size - sent);
        if (length && sent + length <= slowest + window) {
            if (sendto(socket, payload + sent, length, 0, (const struct sockaddr *)group,
                       sizeof *group) < 0)
                return errno;
            sent += length;
            continue;
        }
        struct credit credit;
        if (recv(socket, &credit, sizeof credit, 0) < 0) return errno;
        if (credit.receiver < receivers && credit.bytes > credited[credit.receiver])
            credited[credit.receiver] = credit.bytes;
        slowest = size;
        for (size_t each = 0; each < receivers; each++) slowest = smaller(slowest, credited[each]);
    }
    return 0;
}

/* Where a segment belongs. Only the last one can be short, and it has no stamp. */
static size_t place_of(const char *data, size_t length, size_t size, size_t segment) {
    uint32_t index;
    if (length < segment) return size - smaller(length, size);
    memcpy(&index, data, sizeof index);
    return index * segment;
}

int receive_all(int socket, int feedback, char *payload, size_t size, size_t segment,
                size_t window, size_t receiver) {
    static char spare[MOST_BYTES];
    struct credit credit = {receiver, 0};
    size_t received = 0, frontier = 0; /* nothing at or beyond the frontier has arrived */
    while (received < size) {
        char *batch = size - frontier >= MOST_BYTES ? payload + frontier : spare;
        ssize_t got = recv(socket, batch, MOST_BYTES, 0);
        if (got < 0) return errno;
        for (size_t at = 0; at < (size_t)got; at += segment) {
            size_t length = smaller(segment, got - at);
            size_t place = place_of(batch + at, length, size, segment);
            if (place + length > size) return EBADMSG;
            if (batch != spare && batch + at != payload + place) batch = memcpy(spare, batch, got);
            if (batch == spare) memcpy(payload + place, batch + at, length);
            if (place + length > frontier) frontier = place + length;
        }
        received += got;
        if (received >= size || received - credit.bytes >= window / 4) {
            credit.bytes = received;
            if (send(feedback, &credit, sizeof credit, 0) < 0) return errno;
        }
    }
    return 0;
}
