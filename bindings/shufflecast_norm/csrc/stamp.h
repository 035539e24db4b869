/* Keeps outsiders' packets away from libnorm.
 *
 * Checking lengths is not enough: well-formed packets that contradict one another, or ask for a
 * symbol that does not exist, corrupt libnorm's memory. So in a restricted session each header ends
 * with a stamp, a NORM authentication extension (type 1) that other receivers skip:
 *
 *     type (1), length in words (1), counter (4), tag (6)
 *
 * The tag is SipHash-2-4 of the packet, with the packet's size in place of the tag and without the
 * payload of NORM_DATA. That payload is the application's to authenticate, object by object. */
#ifndef SC_STAMP_H
#define SC_STAMP_H

#include "packet.h"

enum { SC_STAMP_SIZE = 12, SC_KEY_SIZE = 16 };

/* The newest counters of one node. Feedback has its own, because it comes by another socket. */
struct sc_freshness {
    bool seen[2];
    uint32_t newest[2];
};

/* Copies a packet to `out`, which grows it by SC_STAMP_SIZE. */
void sc_stamp(uint8_t *out, const uint8_t *packet, size_t size, const uint8_t key[SC_KEY_SIZE],
              struct sc_freshness *own);
/* The packet has passed sc_packet_valid. It is changed only for the length of the call. */
bool sc_stamp_valid(uint8_t *packet, size_t size, const uint8_t key[SC_KEY_SIZE],
                    struct sc_freshness *theirs);

#endif
