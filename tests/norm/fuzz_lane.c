/* Fuzzes the lane's parsers, built with sanitizers. Each packet lies in a block of its exact size.
 *
 * Every byte of a frame follows from its node, serial, size and place. So a frame that comes out
 * shows whether it was put together from the right pieces, however the others contradicted them. */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "layer.h"

enum { NODES = SC_FRAME_SLOTS + 3, ROUNDS = 200000, LONGEST_PIECE = 9000 };

static struct sc_frames frames = {.key = "sixteen bytes..."};
static const uint8_t OTHER_KEY[] = "another key.....";
static unsigned whole, assembled, forged, confirmed, proven;

static uint32_t below(uint32_t limit) { return (uint32_t)(random() % limit); }

static uint32_t awkward(uint32_t near) {
    const uint32_t edges[] = {0, near, SC_MAX_FRAME, 1u << 31, below(SC_MAX_FRAME), below(2000)};
    return edges[below(sizeof edges / sizeof *edges)] + below(3) - 1;
}

static uint8_t byte_of(const struct sc_piece *piece, uint32_t at) {
    return (uint8_t)((at + piece->node * 7 + piece->serial * 31 + piece->size) * 2654435761u >> 24);
}

static uint8_t *stamped(const struct sc_piece *piece, size_t length, const uint8_t *key) {
    uint8_t *packet = malloc(SC_PIECE_HEADER + length);
    sc_piece_write(packet, piece, key);
    for (uint32_t i = 0; i < length; i++)
        packet[SC_PIECE_HEADER + i] = byte_of(piece, piece->offset + i);
    return packet;
}

static bool offer(const struct sc_piece *piece, size_t length) {
    struct sc_piece read;
    uint8_t *packet = stamped(piece, length, frames.key);
    const uint8_t *frame = sc_frames_take(&frames, packet, SC_PIECE_HEADER + length, &read);
    if (frame) {
        assert(read.node == piece->node && read.size == piece->size && read.size <= SC_MAX_FRAME);
        for (uint32_t at = 0; at < read.size; at++) assert(frame[at] == byte_of(piece, at));
        ++*(length == read.size ? &whole : &assembled);
    }
    free(packet);
    return frame != NULL;
}

/* Under another key, with a bit of the header changed, or cut off inside the header. */
static void forge(const struct sc_piece *piece, size_t length) {
    uint32_t how = below(3);
    uint8_t *packet = stamped(piece, length, how ? frames.key : OTHER_KEY);
    size_t size = how == 1 ? 1 + below(SC_PIECE_HEADER) : SC_PIECE_HEADER + length;
    packet = realloc(packet, size);
    if (how == 2) packet[below(SC_PIECE_HEADER)] ^= 1 << below(8);
    struct sc_frames before = frames;
    assert(!sc_frames_take(&frames, packet, size, &(struct sc_piece){0}));
    assert(frames.rejected == before.rejected + 1);
    assert(!memcmp(frames.slots, before.slots, sizeof frames.slots));
    forged++;
    free(packet);
}

static void try_confirmation(void) {
    uint32_t node = 1 + below(NODES), to = awkward(1), how = below(6);
    uint64_t number = (uint64_t)awkward(1) << 32 | awkward(1);
    size_t size = how == 1 ? 1 + below(2 * SC_CONFIRMATION_SIZE) : SC_CONFIRMATION_SIZE;
    uint8_t *packet = calloc(2, SC_CONFIRMATION_SIZE);
    sc_confirmation_write(packet, node, to + (how == 2), number ^ (uint64_t)(how == 3) << below(64),
                          how == 4 ? OTHER_KEY : frames.key);
    if (how == 5) packet[below(SC_CONFIRMATION_SIZE)] ^= 1 << below(8);
    packet = realloc(packet, size);
    bool genuine = how <= 1 && size == SC_CONFIRMATION_SIZE;
    assert(sc_confirmation_read(packet, size, to, number, frames.key) == (genuine ? node : 0));
    assert(!sc_frames_take(&frames, packet, size, &(struct sc_piece){0}));
    confirmed += genuine;
    free(packet);
}

/* A chunk with its proof, which is then cut, lengthened or changed in one bit, or left alone. */
static void try_proof(void) {
    static const uint8_t KEY[SC_PROOF_KEY] = "the key of the proofs";
    size_t header = below(2) ? 34 : SC_LONGEST_HEADER, head = header + SC_PROOF_SIZE;
    size_t length = head + (below(20) ? below(200) : SC_MAX_PROVEN - below(70));
    uint32_t how = below(3);
    size_t size = how == 1 ? 1 + below((uint32_t)length + 70) : length;
    uint8_t *frame = malloc(length + 70);
    for (size_t at = 0; at < length + 70; at++) frame[at] = (uint8_t)random();
    frame[0] = header == SC_LONGEST_HEADER ? 2 : 1, frame[1] = 1;
    sc_prove(frame + header, KEY, frame, header, frame + head, length - head);
    if (how == 2) frame[below((uint32_t)size)] ^= 1 << below(8);
    frame = realloc(frame, size);
    bool genuine = how < 2 && size == length;
    assert(sc_proven(frame, size, KEY) == genuine);
    proven += genuine;
    free(frame);
}

int main(void) {
    struct sc_piece next[NODES] = {0};
    srandom(1);
    for (int round = 0; round < ROUNDS; round++) {
        /* Now few enough senders for the slots, and now too many. */
        uint32_t node = below(round / 5000 % 2 ? NODES : 3);
        struct sc_piece *own = &next[node];
        if (own->offset >= own->size)
            *own = (struct sc_piece){node, below(3), 1 + below(below(100) ? 2000 : SC_MAX_FRAME), 0};
        uint32_t left = own->size - own->offset;
        uint32_t length = 1 + below(own->size > 2000 ? LONGEST_PIECE : 600);
        if (length > left) length = left;
        struct sc_piece odd = *own;
        switch (below(13)) {
        case 0: forge(own, length); break;
        case 1: odd.size = awkward(odd.size), offer(&odd, length); break;
        case 2: odd.offset = awkward(odd.size), offer(&odd, below(600)); break;
        case 3: odd.serial++, offer(&odd, length); break;
        case 4: assert(left > LONGEST_PIECE || !offer(own, left + 1 + below(64))); break;
        case 5: try_confirmation(); break;
        case 6: try_proof(); break;
        default: offer(own, length), own->offset += length;
        }
    }
    /* Whatever is left in the slots, the largest frame gets through, and a larger one does not. */
    for (uint32_t extra = 0; extra < 2; extra++) {
        struct sc_piece piece = {1, 9, SC_MAX_FRAME + extra, 0};
        for (; piece.offset < SC_MAX_FRAME - 1024; piece.offset += 1024) assert(!offer(&piece, 1024));
        assert(offer(&piece, 1024 + extra) == !extra);
    }
    sc_frames_free(&frames);
    printf("%u %u %u %u %u\n", whole, assembled, forged, confirmed, proven);
    return 0;
}
