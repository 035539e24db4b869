/* libnorm 1.5.9 trusts the lengths in a packet: it loops for ever on an empty header extension,
 * divides by a segment size of zero and allocates whatever size is announced. */
#include "packet.h"

enum { FLAG_FILE = 0x10, FLAG_STREAM = 0x20 };
enum { EXT_CC_FEEDBACK = 3, EXT_FTI = 64, EXT_FIXED_SIZE = 128 };
enum { FEC_RS16 = 2, FEC_RS8 = 5, FEC_SMALL_BLOCK = 129 };
enum { FORM_ITEMS = 1, FORM_RANGES, FORM_ERASURES, STREAM_HEADER = 8 };

/* The bounds of a restricted session. */
enum { MIN_SEGMENT = 256, MIN_BLOCK = 16, MAX_PARITY = 64 };

static size_t payload_id_size(uint8_t fec, const struct sc_policy *policy) {
    if (fec == FEC_RS8) return 4;
    if (policy->restricted) return 0;
    return fec == FEC_RS16 ? 4 : fec == FEC_SMALL_BLOCK ? 8 : 0;
}

/* The size of a command's header without extensions, or 0 to refuse it. */
static size_t command_base(const uint8_t *packet, const struct sc_policy *policy) {
    size_t id = payload_id_size(packet[13], policy);
    switch (packet[12]) {
    case SC_FLUSH:
    case SC_SQUELCH: return id ? 16 + id : 0;
    case SC_CC: return 24;
    case SC_EOT:
    case SC_REPAIR_ADV:
    case SC_ACK_REQ:
    case SC_APPLICATION: return policy->restricted ? 0 : 16;
    default: return 0;
    }
}

static size_t header_base(const uint8_t *packet, const struct sc_policy *policy) {
    size_t id = payload_id_size(packet[13], policy);
    switch (sc_packet_type(packet)) {
    case SC_INFO: return id ? 16 : 0;
    case SC_DATA: return id ? 16 + id : 0;
    case SC_CMD: return command_base(packet, policy);
    case SC_NACK:
    case SC_ACK: return 24;
    default: return 0;
    }
}

/* The FEC object transmission information: how an object is cut into blocks and segments. */
static bool coding_valid(const uint8_t *packet, size_t payload, const uint8_t *fti,
                         size_t fti_size, const struct sc_policy *policy) {
    uint8_t flags = packet[12], fec = packet[13];
    if (fti_size != (fec == FEC_RS8 ? 12u : 16u)) return false;
    uint64_t object = (uint64_t)sc_read16(fti + 2) << 32 | sc_read32(fti + 4);
    size_t segment = sc_read16(fti + (fec == FEC_RS8 ? 8 : 10));
    size_t block = fec == FEC_RS8 ? fti[10] : sc_read16(fti + 12);
    size_t parity = fec == FEC_RS8 ? fti[11] : sc_read16(fti + 14);
    if (fec == FEC_RS16 && fti[8] != 8 && fti[8] != 16) return false;
    if (segment == 0 || block == 0) return false;
    if (block + parity > (fec == FEC_RS16 && fti[8] == 16 ? 65535u : 255u)) return false;
    if (payload > segment + (flags & FLAG_STREAM ? STREAM_HEADER : 0)) return false;
    if (!(flags & FLAG_FILE) && object > policy->max_data_size) return false;
    if (!policy->restricted) return true;
    return object > 0 && segment >= MIN_SEGMENT && segment <= SC_MAX_SEGMENT &&
           block >= MIN_BLOCK && parity <= MAX_PARITY;
}

static bool extensions_valid(const uint8_t *packet, size_t size, size_t base,
                             const struct sc_policy *policy) {
    size_t header = sc_packet_header(packet);
    bool object = sc_packet_type(packet) <= SC_DATA, coded = false;
    /* Both ends are multiples of 4, so an extension's first word is always there. */
    for (size_t at = base, length; at < header; at += length) {
        length = packet[at] < EXT_FIXED_SIZE ? 4 * (size_t)packet[at + 1] : 4;
        if (length == 0 || length > header - at) return false;
        if (packet[at] == EXT_CC_FEEDBACK && length < 12) return false;
        if (packet[at] == EXT_FTI && object) {
            if (!coding_valid(packet, size - header, packet + at, length, policy)) return false;
            coded = true;
        }
    }
    if (!object || !policy->restricted) return true;
    return coded && !(packet[12] & (FLAG_FILE | FLAG_STREAM));
}

static bool requests_valid(const uint8_t *at, const uint8_t *end, const struct sc_policy *policy) {
    while (at < end) {
        if (end - at < 4 || at[0] < FORM_ITEMS || at[0] > FORM_ERASURES) return false;
        size_t length = sc_read16(at + 2);
        at += 4;
        if (length > (size_t)(end - at)) return false;
        for (const uint8_t *last = at + length; at < last;) {
            size_t id = payload_id_size(at[0], policy);
            if (id == 0 || 4 + id > (size_t)(last - at)) return false;
            at += 4 + id;
        }
    }
    return true;
}

bool sc_packet_valid(const uint8_t *packet, size_t size, const struct sc_policy *policy) {
    if (size < 16 || packet[0] >> 4 != 1) return false;
    size_t base = header_base(packet, policy), header = sc_packet_header(packet);
    if (base == 0 || header < base || header > size) return false;
    if (!extensions_valid(packet, size, base, policy)) return false;
    int type = sc_packet_type(packet);
    if (type == SC_NACK || (type == SC_CMD && packet[12] == SC_REPAIR_ADV))
        return requests_valid(packet + header, packet + size, policy);
    return true;
}
