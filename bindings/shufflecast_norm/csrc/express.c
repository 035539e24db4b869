#include <string.h>

#include "layer.h"

enum { FLAGS_AT = 12, OBJECT_AT = 14, INFO_CODING_AT = 16, DATA_CODING_AT = 20, CODING_SIZE = 12 };
enum { STAMPED_INFO = SC_INFO_HEADER + SC_STAMP_SIZE, STAMPED_DATA = SC_DATA_HEADER + SC_STAMP_SIZE };
enum { FLAG_REPAIR = 1, FLAG_INFO = 4, SMALLEST_OBJECT = 8192, LONGEST_REPAIR = 1024 };

static int16_t age(uint16_t object, uint16_t newest) { return (int16_t)(newest - object); }

static size_t segment_at(const struct sc_assembly *assembly, const struct sc_position *at) {
    size_t left = assembly->size - at->offset;
    return left < assembly->segment ? left : assembly->segment;
}

static void advance(const struct sc_assembly *assembly, struct sc_position *at) {
    at->offset += segment_at(assembly, at);
    if (++at->symbol == assembly->small_block + (at->block < assembly->large_blocks)) {
        at->symbol = 0;
        at->block++;
    }
}

static bool begin(struct sc_assembly *assembly, const uint8_t *packet, size_t size) {
    if (sc_packet_type(packet) != SC_INFO || sc_packet_header(packet) != STAMPED_INFO ||
        size > SC_EXPRESS_INFO || (packet[FLAGS_AT] & (FLAG_REPAIR | FLAG_INFO)) != FLAG_INFO)
        return false;
    /* A checked header of this length holds the coding extension and then the stamp. */
    const uint8_t *coding = packet + INFO_CODING_AT;
    size_t object = sc_read32(coding + 4), segment = sc_read16(coding + 8), block = coding[10];
    if (object < SMALLEST_OBJECT) return false;
    size_t segments = (object + segment - 1) / segment, blocks = (segments + block - 1) / block;
    *assembly = (struct sc_assembly){.data = sc_pool_allocate(object),
                                     .size = object,
                                     .segment = segment,
                                     .small_block = (uint32_t)(segments / blocks),
                                     .large_blocks = (uint32_t)(segments % blocks),
                                     .info_size = size};
    memcpy(assembly->info, packet, size);
    return assembly->data != NULL;
}

static bool predicted(const struct sc_assembly *assembly, const uint8_t *packet, size_t size) {
    const struct sc_position *at = &assembly->filled;
    return sc_packet_type(packet) == SC_DATA && sc_packet_header(packet) == STAMPED_DATA &&
           size == STAMPED_DATA + segment_at(assembly, at) &&
           sc_read32(packet + 16) == (at->block << 8 | at->symbol) &&
           !memcmp(packet + DATA_CODING_AT, assembly->info + INFO_CODING_AT, CODING_SIZE);
}

bool sc_express_predicts(const struct sc_express *express, const uint8_t *packet, size_t size) {
    const struct sc_assembly *assembly = &express->assembly;
    return assembly->data && size > STAMPED_DATA && predicted(assembly, packet, size) &&
           sc_packet_node(packet) == sc_packet_node(assembly->info) &&
           sc_read16(packet + OBJECT_AT) == express->newest;
}

static void store(struct sc_assembly *assembly, const uint8_t *payload, size_t size) {
    memcpy(assembly->data + assembly->filled.offset, payload, size);
    advance(assembly, &assembly->filled);
    /* The memory is cold. Have the next segment's place fetched while its header is checked. */
    for (size_t at = 0; at < segment_at(assembly, &assembly->filled); at += 64)
        __builtin_prefetch(assembly->data + assembly->filled.offset + at, 1, 2);
}

static void start_replay(struct sc_replay *replay, struct sc_assembly *assembly) {
    replay->assembly = *assembly;
    replay->at = (struct sc_position){0};
    replay->whole = assembly->filled.offset == assembly->size;
    replay->stage = SC_REPLAY_INFO;
    assembly->data = NULL;
}

enum sc_verdict sc_express_offer(struct sc_express *express, struct sc_replay *replay,
                                 const uint8_t *packet, size_t size, double arrival) {
    struct sc_assembly *assembly = &express->assembly;
    int flavour = sc_packet_type(packet) == SC_CMD ? packet[FLAGS_AT] : 0;
    if (flavour == SC_CC) {
        express->tfmcc = true; /* it measures loss and rate from every packet */
        return SC_PASS;
    }
    /* SQUELCH names the oldest object that the sender still has, or will have. */
    uint16_t object = (uint16_t)(sc_read16(packet + OBJECT_AT) - (flavour == SC_SQUELCH));
    int16_t behind = age(object, express->newest);
    if (express->seen && behind > 0 && behind < LONGEST_REPAIR) return SC_PASS;

    if (assembly->data) {
        if (behind != 0 || !predicted(assembly, packet, size)) {
            start_replay(replay, assembly);
            return SC_LATER;
        }
        __builtin_prefetch(packet + size);
        store(assembly, packet + STAMPED_DATA, size - STAMPED_DATA);
        if (assembly->filled.offset == assembly->size) start_replay(replay, assembly);
        return SC_TAKEN;
    }
    bool unknown = !express->seen || behind < 0;
    express->seen = true;
    express->newest = object;
    if (!unknown || express->tfmcc || !begin(assembly, packet, size)) return SC_PASS;
    assembly->began = arrival;
    return SC_TAKEN;
}

double sc_express_time_for(const struct sc_express *express, size_t most, double arrival) {
    const struct sc_assembly *assembly = &express->assembly;
    if (!assembly->data || assembly->filled.offset == 0) return 0;
    size_t left = assembly->size - assembly->filled.offset;
    double each = (arrival - assembly->began) / (double)assembly->filled.offset;
    return each * (double)(left < most ? left : most);
}

static size_t write_data(struct sc_replay *replay, const void *payload, size_t size) {
    uint8_t *packet = replay->packet;
    memcpy(packet, replay->assembly.info, INFO_CODING_AT);
    packet[0] = (uint8_t)((packet[0] & 0xf0) | SC_DATA);
    packet[1] = SC_DATA_HEADER / 4;
    sc_write32(packet + 16, replay->at.block << 8 | replay->at.symbol);
    memcpy(packet + DATA_CODING_AT, replay->assembly.info + INFO_CODING_AT, CODING_SIZE);
    memcpy(packet + SC_DATA_HEADER, payload, size);
    return SC_DATA_HEADER + size;
}

const uint8_t *sc_replay_next(struct sc_replay *replay, size_t *size) {
    struct sc_assembly *assembly = &replay->assembly;
    if (replay->stage == SC_REPLAY_INFO) {
        replay->stage = SC_REPLAY_DATA;
        if (replay->whole) {
            sc_write32(assembly->info + INFO_CODING_AT + 4, 1);
            replay->first_byte = (uint8_t)assembly->data[0];
            sc_pool_hand_over(assembly->data);
            assembly->data = NULL;
        }
        *size = assembly->info_size;
        return assembly->info;
    }
    if (replay->stage == SC_REPLAY_DATA && replay->whole) {
        replay->stage = SC_REPLAY_OVER;
        *size = write_data(replay, &replay->first_byte, 1);
        return replay->packet;
    }
    if (replay->stage == SC_REPLAY_DATA && replay->at.offset < assembly->filled.offset) {
        const char *payload = assembly->data + replay->at.offset;
        *size = write_data(replay, payload, segment_at(assembly, &replay->at));
        advance(assembly, &replay->at);
        return replay->packet;
    }
    replay->stage = SC_REPLAY_OVER;
    sc_assembly_discard(assembly);
    return NULL;
}

void sc_assembly_discard(struct sc_assembly *assembly) {
    if (assembly->data) sc_pool_release(assembly->data);
    assembly->data = NULL;
}
