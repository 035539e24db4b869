/* Checks on NORM packets (RFC 5740), made before libnorm parses them. No I/O and no state. */
#ifndef SC_PACKET_H
#define SC_PACKET_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { SC_INFO = 1, SC_DATA, SC_CMD, SC_NACK, SC_ACK };
enum { SC_FLUSH = 1, SC_EOT, SC_SQUELCH, SC_CC, SC_REPAIR_ADV, SC_ACK_REQ, SC_APPLICATION };
enum { SC_MAX_SEGMENT = 9000 }; /* in a restricted session */

struct sc_policy {
    uint64_t max_data_size;
    /* Data objects only, with modest coding parameters. */
    bool restricted;
};

bool sc_packet_valid(const uint8_t *packet, size_t size, const struct sc_policy *policy);

static inline uint16_t sc_read16(const uint8_t *at) { return (uint16_t)(at[0] << 8 | at[1]); }

static inline uint32_t sc_read32(const uint8_t *at) {
    return (uint32_t)sc_read16(at) << 16 | sc_read16(at + 2);
}

static inline void sc_write32(uint8_t *at, uint32_t value) {
    for (int i = 0; i < 4; i++) at[i] = (uint8_t)(value >> (24 - 8 * i));
}

static inline int sc_packet_type(const uint8_t *packet) { return packet[0] & 0x0f; }
static inline size_t sc_packet_header(const uint8_t *packet) { return 4 * (size_t)packet[1]; }
static inline uint16_t sc_packet_sequence(const uint8_t *packet) { return sc_read16(packet + 2); }
static inline uint32_t sc_packet_node(const uint8_t *packet) { return sc_read32(packet + 4); }

/* Only a sender's packets carry sequence numbers; feedback leaves them at 0. */
static inline bool sc_packet_from_sender(const uint8_t *packet) {
    return sc_packet_type(packet) <= SC_CMD;
}

#endif
