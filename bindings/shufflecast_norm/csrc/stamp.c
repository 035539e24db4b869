#include <endian.h>
#include <string.h>

#include "layer.h"

enum { EXT_AUTH = 1, COUNTER_AT = 2, TAG_SIZE = 6 };

/* How far a packet may be overtaken. An older one is a replay, or too late to be of use. */
enum { SENDER_REORDERING = 4096, FEEDBACK_REORDERING = 0 };

static inline uint64_t rotate(uint64_t word, int bits) { return word << bits | word >> (64 - bits); }

static inline uint64_t little_endian(const uint8_t *at, size_t size) {
    uint64_t word = 0;
    memcpy(&word, at, size);
    return le64toh(word);
}

static inline void mix(uint64_t v[4]) {
    v[0] += v[1], v[1] = rotate(v[1], 13) ^ v[0], v[0] = rotate(v[0], 32);
    v[2] += v[3], v[3] = rotate(v[3], 16) ^ v[2];
    v[0] += v[3], v[3] = rotate(v[3], 21) ^ v[0];
    v[2] += v[1], v[1] = rotate(v[1], 17) ^ v[2], v[2] = rotate(v[2], 32);
}

static inline void absorb(uint64_t v[4], uint64_t word) {
    v[3] ^= word;
    mix(v);
    mix(v);
    v[0] ^= word;
}

/* Written out here so that the extension links to nothing but libnorm; tested against OpenSSL. */
uint64_t sc_siphash(const uint8_t *key, const uint8_t *data, size_t size) {
    uint64_t k0 = little_endian(key, 8), k1 = little_endian(key + 8, 8);
    uint64_t v[4] = {k0 ^ 0x736f6d6570736575, k1 ^ 0x646f72616e646f6d, k0 ^ 0x6c7967656e657261,
                     k1 ^ 0x7465646279746573};
    size_t at = 0;
    for (; at + 8 <= size; at += 8) absorb(v, little_endian(data + at, 8));
    uint64_t last = (uint64_t)size << 56;
    for (size_t i = 0; at + i < size; i++) last |= (uint64_t)data[at + i] << 8 * i;
    absorb(v, last);
    v[2] ^= 0xff;
    for (int i = 0; i < 4; i++) mix(v);
    return v[0] ^ v[1] ^ v[2] ^ v[3];
}

static void write_tag(uint8_t *packet, size_t size, const uint8_t *key) {
    size_t header = sc_packet_header(packet);
    uint8_t *tag = packet + header - TAG_SIZE;
    uint64_t word = htole64(size);
    memcpy(tag, &word, TAG_SIZE);
    word = htole64(sc_siphash(key, packet, sc_packet_type(packet) == SC_DATA ? header : size));
    memcpy(tag, &word, TAG_SIZE);
}

void sc_stamp(uint8_t *out, const uint8_t *packet, size_t size, const uint8_t key[SC_KEY_SIZE],
              struct sc_freshness *own) {
    size_t header = sc_packet_header(packet);
    uint32_t counter = htobe32(++own->newest[sc_packet_from_sender(packet)]);
    memcpy(out, packet, header);
    out[1] += SC_STAMP_SIZE / 4;
    out[header] = EXT_AUTH;
    out[header + 1] = SC_STAMP_SIZE / 4;
    memcpy(out + header + COUNTER_AT, &counter, sizeof counter);
    memcpy(out + header + SC_STAMP_SIZE, packet + header, size - header);
    write_tag(out, size + SC_STAMP_SIZE, key);
}

bool sc_stamp_valid(uint8_t *packet, size_t size, const uint8_t key[SC_KEY_SIZE],
                    struct sc_freshness *theirs) {
    uint8_t *end = packet + sc_packet_header(packet), claimed[TAG_SIZE];
    memcpy(claimed, end - TAG_SIZE, TAG_SIZE);
    write_tag(packet, size, key);
    bool genuine = sc_same(claimed, end - TAG_SIZE, TAG_SIZE);
    memcpy(end - TAG_SIZE, claimed, TAG_SIZE);
    if (!genuine) return false;

    bool sender = sc_packet_from_sender(packet);
    uint32_t counter = sc_read32(end - SC_STAMP_SIZE + COUNTER_AT);
    int32_t ahead = theirs->seen[sender] ? (int32_t)(counter - theirs->newest[sender]) : 1;
    if (ahead > 0) {
        theirs->seen[sender] = true;
        theirs->newest[sender] = counter;
    }
    return ahead > -(sender ? SENDER_REORDERING : FEEDBACK_REORDERING);
}
