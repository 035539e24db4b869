/* Feeds length-prefixed packets from standard input to the layer, built with sanitizers.
 * Each is checked in a block of its exact size, then sent over loopback, both as it is and
 * stamped in a batch, and read back. */
#include <assert.h>
#include <netinet/udp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "layer.h"

uint32_t NormCountCompletedObjects(const void *session) { return session != NULL; }

void NormSetAllocationFunctions(const void *instance, char *(*allocate)(size_t),
                                void (*release)(char *)) {
    (void)instance, (void)allocate, (void)release;
}

ssize_t __real_recvmsg(int fd, struct msghdr *message, int flags) {
    return recvmsg(fd, message, flags);
}

static struct sc_port port;

int main(void) {
    const uint32_t nodes[] = {2, 7};
    struct sc_tap *tap = sc_tap_open(&port, true);
    sc_tap_limit(tap, 1 << 20);
    sc_pool_allow(1 << 20);
    const struct sc_policy lenient = tap->policy;
    assert(sc_tap_restrict(tap, (const uint8_t *)"sixteen bytes...", nodes, 2));

    struct sockaddr_in self = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t self_size = sizeof self;
    int on = 1;
    port.tap = tap;
    port.out.gso = true;
    port.fd = socket(AF_INET, SOCK_DGRAM, 0);
    assert(bind(port.fd, (struct sockaddr *)&self, self_size) == 0);
    assert(getsockname(port.fd, (struct sockaddr *)&self, &self_size) == 0);
    setsockopt(port.fd, SOL_UDP, UDP_GRO, &on, sizeof on);

    unsigned passed = 0, refused = 0, carried = 0;
    for (uint16_t size; fread(&size, sizeof size, 1, stdin) == 1;) {
        uint8_t *packet = malloc(size);
        assert(fread(packet, 1, size, stdin) == size);
        bool valid = sc_packet_valid(packet, size, &lenient);
        assert(valid || !sc_packet_valid(packet, size, &tap->policy));
        passed += valid;
        refused += !valid;
        sendto(port.fd, packet, size, 0, (struct sockaddr *)&self, self_size);
        /* Stamped, as from a member, and now and then in a run longer than a batch. */
        for (int copies = passed % 512 ? 1 : 70; valid && copies > 0; copies--)
            sc_transmit(&port, packet, size, &self);
        free(packet);
        size_t length;
        for (const uint8_t *back; (back = sc_receive(&port, &length)); carried++)
            assert(sc_packet_valid(back, length, &tap->policy));
    }
    sc_assembly_discard(&port.replay.assembly);
    sc_tap_close(tap);
    printf("%u %u %u\n", passed, refused, carried);
    return 0;
}
