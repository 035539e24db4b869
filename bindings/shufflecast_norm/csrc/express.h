/* Header prediction for objects that arrive whole and in order.
 *
 * libnorm spends more on each packet than the kernel does, all of it on bookkeeping for repairs
 * that most objects never need. So while an object's packets come exactly as expected, their
 * payloads go straight to its memory and libnorm sees none of them. When the last has come, libnorm
 * is shown a one-byte object in its place, and its allocator is handed that memory. At the first
 * surprise the packets so far are written out again for libnorm, which takes over as usual. */
#ifndef SC_EXPRESS_H
#define SC_EXPRESS_H

#include "packet.h"
#include "stamp.h"

/* With the coding extension, and without the stamp. */
enum { SC_INFO_HEADER = 28, SC_DATA_HEADER = 32, SC_EXPRESS_INFO = 160 };

/* The next segment of an object, by the block partitioning of RFC 5052. */
struct sc_position {
    size_t offset;
    uint32_t block, symbol;
};

struct sc_assembly {
    char *data; /* NULL when there is none */
    size_t size, segment;
    uint32_t small_block, large_blocks;
    struct sc_position filled;
    double began;
    uint8_t info[SC_EXPRESS_INFO];
    size_t info_size;
};

/* One remote sender's. */
struct sc_express {
    struct sc_assembly assembly;
    bool seen, tfmcc;
    uint16_t newest; /* of the objects that libnorm may know of */
};

/* An assembly on its way to libnorm. */
struct sc_replay {
    struct sc_assembly assembly;
    struct sc_position at;
    enum { SC_REPLAY_OVER, SC_REPLAY_INFO, SC_REPLAY_DATA } stage;
    bool whole;
    uint8_t first_byte;
    uint8_t packet[SC_DATA_HEADER + SC_MAX_SEGMENT];
};

enum sc_verdict {
    SC_PASS,  /* libnorm is to see the packet */
    SC_TAKEN, /* it is not; `replay` may have begun */
    SC_LATER, /* `replay` has begun, and the packet is to be offered again after it */
};

/* The packet has passed the checks of a restricted session, and `replay` is over. */
enum sc_verdict sc_express_offer(struct sc_express *express, struct sc_replay *replay,
                                 const uint8_t *packet, size_t size, double arrival);
/* Whether an unchecked packet is the next of the assembly, which would take it. */
bool sc_express_predicts(const struct sc_express *express, const uint8_t *packet, size_t size);
/* How long it should take, at the pace so far, for `most` bytes or the rest to come. */
double sc_express_time_for(const struct sc_express *express, size_t most, double arrival);
/* The next packet for libnorm, or NULL when the replay is over. */
const uint8_t *sc_replay_next(struct sc_replay *replay, size_t *size);
void sc_assembly_discard(struct sc_assembly *assembly);

#endif
