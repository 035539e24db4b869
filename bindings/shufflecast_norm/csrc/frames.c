#include <endian.h>
#include <stdlib.h>
#include <string.h>

#include "layer.h"

enum { PIECE = 1, CONFIRMATION = 2, TAG_AT = 18 };

static void write_fields(uint8_t *out, int kind, const uint32_t fields[4], const uint8_t *key,
                         size_t size) {
    out[0] = SC_LANE_VERSION;
    out[1] = (uint8_t)kind;
    for (int i = 0; i < 4; i++) sc_write32(out + 2 + 4 * i, fields[i]);
    uint64_t tag = htole64(sc_siphash(key, out, TAG_AT));
    memcpy(out + TAG_AT, &tag, size - TAG_AT);
}

void sc_piece_write(uint8_t *out, const struct sc_piece *piece, const uint8_t *key) {
    uint32_t fields[] = {piece->node, piece->serial, piece->size, piece->offset};
    write_fields(out, PIECE, fields, key, SC_PIECE_HEADER);
}

static bool piece_read(const uint8_t *packet, size_t size, struct sc_piece *piece,
                       const uint8_t *key) {
    uint8_t genuine[SC_PIECE_HEADER];
    if (size <= SC_PIECE_HEADER) return false;
    *piece = (struct sc_piece){sc_read32(packet + 2), sc_read32(packet + 6), sc_read32(packet + 10),
                               sc_read32(packet + 14)};
    sc_piece_write(genuine, piece, key);
    return sc_same(genuine, packet, SC_PIECE_HEADER) && piece->size <= SC_MAX_FRAME &&
           piece->offset < piece->size && size - SC_PIECE_HEADER <= piece->size - piece->offset;
}

/* The node's own slot, or else a free one, or else the one that has been idle for longest. */
static struct sc_slot *slot_for(struct sc_frames *frames, uint32_t node) {
    struct sc_slot *idlest = frames->slots;
    for (struct sc_slot *slot = frames->slots; slot < frames->slots + SC_FRAME_SLOTS; slot++) {
        if (slot->used && slot->next.node == node) return slot;
        if (slot->used < idlest->used) idlest = slot;
    }
    return idlest;
}

const uint8_t *sc_frames_take(struct sc_frames *frames, const uint8_t *packet, size_t size,
                              struct sc_piece *piece) {
    if (!piece_read(packet, size, piece, frames->key)) {
        frames->rejected++;
        return NULL;
    }
    size -= SC_PIECE_HEADER;
    if (size == piece->size) return packet + SC_PIECE_HEADER;
    struct sc_slot *slot = slot_for(frames, piece->node);
    if (piece->offset == 0) {
        if (!slot->bytes && !(slot->bytes = malloc(SC_MAX_FRAME))) return NULL;
        slot->next = *piece;
    } else if (!slot->used || memcmp(&slot->next, piece, sizeof *piece)) {
        return NULL;
    }
    memcpy(slot->bytes + piece->offset, packet + SC_PIECE_HEADER, size);
    slot->next.offset += (uint32_t)size;
    slot->used = slot->next.offset < piece->size ? ++frames->clock : 0;
    return slot->used ? NULL : slot->bytes;
}

void sc_frames_free(struct sc_frames *frames) {
    for (int i = 0; i < SC_FRAME_SLOTS; i++) free(frames->slots[i].bytes);
}

void sc_confirmation_write(uint8_t *out, uint32_t node, uint32_t to, uint64_t number,
                           const uint8_t *key) {
    uint32_t fields[] = {node, to, (uint32_t)(number >> 32), (uint32_t)number};
    write_fields(out, CONFIRMATION, fields, key, SC_CONFIRMATION_SIZE);
}

uint32_t sc_confirmation_read(const uint8_t *packet, size_t size, uint32_t to, uint64_t number,
                              const uint8_t *key) {
    uint8_t genuine[SC_CONFIRMATION_SIZE];
    if (size != SC_CONFIRMATION_SIZE) return 0;
    uint32_t node = sc_read32(packet + 2);
    sc_confirmation_write(genuine, node, to, number, key);
    return sc_same(genuine, packet, size) ? node : 0;
}
