/* The packets of a lane, and how frames are put together from them. No I/O.
 *
 *     piece:        version (1), kind (1), node (4), serial (4), frame size (4), offset (4), tag (6)
 *     confirmation: version (1), kind (1), node (4), to (4), number (8), tag (8)
 *
 * A tag is SipHash-2-4 of the fields before it. It does not cover a piece's payload, which is the
 * application's to authenticate, frame by frame. Pieces must come in order: nothing is repaired. */
#ifndef SC_FRAMES_H
#define SC_FRAMES_H

#include "stamp.h"

enum { SC_LANE_VERSION = 2, SC_PIECE_HEADER = 24, SC_CONFIRMATION_SIZE = 26 };
enum { SC_FRAME_SLOTS = 8 };

struct sc_piece {
    uint32_t node, serial, size, offset;
};

/* One node's unfinished frame. `bytes` is allocated when the slot is first used. */
struct sc_slot {
    struct sc_piece next;
    uint64_t used;
    uint8_t *bytes;
};

struct sc_frames {
    uint8_t key[SC_KEY_SIZE];
    uint64_t clock, rejected;
    struct sc_slot slots[SC_FRAME_SLOTS];
};

void sc_piece_write(uint8_t *out, const struct sc_piece *piece, const uint8_t *key);
/* Takes a packet. If that completes a frame, returns it, valid until the next call and as long as
 * the packet is, and describes it in `piece`. */
const uint8_t *sc_frames_take(struct sc_frames *frames, const uint8_t *packet, size_t size,
                              struct sc_piece *piece);
void sc_frames_free(struct sc_frames *frames);

void sc_confirmation_write(uint8_t *out, uint32_t node, uint32_t to, uint64_t number,
                           const uint8_t *key);
/* The node that confirms `number` to `to` with this packet, or 0. */
uint32_t sc_confirmation_read(const uint8_t *packet, size_t size, uint32_t to, uint64_t number,
                              const uint8_t *key);

#endif
