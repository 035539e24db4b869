#include <endian.h>

#include "layer.h"

enum { BLOCK = 64, LEAF = 1024, ROUNDS = 7 };
enum { LEAF_START = 1, LEAF_END = 2, PARENT = 4, ROOT = 8, KEYED = 16 };
enum { PLAIN_CHUNK = 1, HEADER_1 = 34 };

static inline uint32_t rotate(uint32_t word, int bits) { return word >> bits | word << (32 - bits); }

static inline void stir(uint32_t *v, int a, int b, int c, int d, const uint32_t *pair) {
    v[a] += v[b] + pair[0], v[d] = rotate(v[d] ^ v[a], 16);
    v[c] += v[d], v[b] = rotate(v[b] ^ v[c], 12);
    v[a] += v[b] + pair[1], v[d] = rotate(v[d] ^ v[a], 8);
    v[c] += v[d], v[b] = rotate(v[b] ^ v[c], 7);
}

static void compress(uint32_t state[8], const uint32_t block[16], uint32_t leaf, uint32_t size,
                     uint32_t flags) {
    static const uint8_t NEXT[16] = {2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8};
    uint32_t v[16] = {[8] = 0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, leaf, 0, size, flags};
    uint32_t m[ROUNDS + 1][16];
    memcpy(v, state, 8 * sizeof *v);
    memcpy(m[0], block, sizeof m[0]);
#pragma GCC unroll 7
    for (int round = 0; round < ROUNDS; round++) {
#pragma GCC unroll 4
        for (int i = 0; i < 4; i++) stir(v, i, 4 + i, 8 + i, 12 + i, m[round] + 2 * i);
#pragma GCC unroll 4
        for (int i = 0; i < 4; i++)
            stir(v, i, 4 + (i + 1) % 4, 8 + (i + 2) % 4, 12 + (i + 3) % 4, m[round] + 8 + 2 * i);
#pragma GCC unroll 16
        for (int i = 0; i < 16; i++) m[round + 1][i] = m[round][NEXT[i]];
    }
    for (int i = 0; i < 8; i++) state[i] = v[i] ^ v[i + 8];
}

/* Hashes the `size` bytes from `start`, which are followed by zeros up to a whole block. */
static void hash(uint32_t out[8], const uint32_t key[8], const uint32_t *input, size_t start,
                 size_t size, uint32_t root) {
    memcpy(out, key, 8 * sizeof *out);
    if (size > LEAF) {
        uint32_t children[16];
        size_t left = LEAF;
        while (2 * left < size) left *= 2;
        hash(children, key, input, start, left, 0);
        hash(children + 8, key, input, start + left, size - left, 0);
        compress(out, children, 0, BLOCK, KEYED | PARENT | root);
        return;
    }
    for (size_t at = 0; at < size; at += BLOCK) {
        bool last = size - at <= BLOCK;
        uint32_t flags = KEYED | (at ? 0 : LEAF_START) | (last ? LEAF_END | root : 0);
        compress(out, input + (start + at) / 4, (uint32_t)(start / LEAF),
                 last ? (uint32_t)(size - at) : BLOCK, flags);
    }
}

static void swap_if_big_endian(uint32_t *words, size_t count) {
    for (size_t i = 0; i < count; i++) words[i] = le32toh(words[i]);
}

/* Tested against the BLAKE3 library at every length. */
void sc_prove(uint8_t *proof, const uint8_t *key, const uint8_t *header, size_t header_size,
              const uint8_t *payload, size_t size) {
    uint32_t input[(SC_LONGEST_HEADER + SC_MAX_PROVEN + BLOCK) / 4], key_words[8], digest[8];
    size_t total = header_size + size;
    memcpy(input, header, header_size);
    memcpy((uint8_t *)input + header_size, payload, size);
    memset((uint8_t *)input + total, 0, BLOCK);
    memcpy(key_words, key, SC_PROOF_KEY);
    swap_if_big_endian(input, (total + 3) / 4);
    swap_if_big_endian(key_words, 8);
    hash(digest, key_words, input, 0, total, ROOT);
    swap_if_big_endian(digest, 8);
    memcpy(proof, digest, SC_PROOF_SIZE);
}

bool sc_proven(const uint8_t *frame, size_t size, const uint8_t *key) {
    if (size < 2 || (frame[0] != 1 && frame[0] != 2) || frame[1] != PLAIN_CHUNK) return false;
    size_t header = frame[0] == 1 ? HEADER_1 : SC_LONGEST_HEADER, head = header + SC_PROOF_SIZE;
    if (size < head || size - head > SC_MAX_PROVEN) return false;
    uint8_t genuine[SC_PROOF_SIZE];
    sc_prove(genuine, key, frame, header, frame + head, size - head);
    return sc_same(genuine, frame + header, SC_PROOF_SIZE);
}
