/* The proof of a short chunk, for a lane to make and check without the interpreter. No I/O.
 *
 *     frame: header (34 or 48, by its first byte), proof (28), payload
 *
 * The proof is keyed BLAKE3 of the header and the payload. Here it is computed a block at a time,
 * so longer chunks are left to the application's library, which is quicker there. */
#ifndef SC_PROOF_H
#define SC_PROOF_H

enum { SC_PROOF_KEY = 32, SC_PROOF_SIZE = 28, SC_LONGEST_HEADER = 48 };

/* The header has at most SC_LONGEST_HEADER bytes, and the payload at most SC_MAX_PROVEN. */
void sc_prove(uint8_t *proof, const uint8_t *key, const uint8_t *header, size_t header_size,
              const uint8_t *payload, size_t size);
/* Whether a frame is a short chunk, not encrypted, with the right proof. */
bool sc_proven(const uint8_t *frame, size_t size, const uint8_t *key);

#endif
