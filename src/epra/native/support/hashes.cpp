// Hashes of whole arrays, for a problem's fingerprint.
#include "support/threads.hpp"

// Hashes each 64-bit word to an odd, hence nonzero, integer of magnitude below 2^bits.
EXPORT void epra_compute_small_hashes(Count size, const Count *words, Count salt, Count bits,
                                      double *out) {
    const double max_magnitude = double((Count(1) << bits) - 1);
    parallel_for(size, 2 * size, [=](Count k) {
        const uint64_t hash = mix_bits(mix_bits(uint64_t(words[k])) + uint64_t(salt));
        out[k] = 2.0 * double(Count(hash >> (64 - bits))) - max_magnitude;
    });
}

// Mixes words[k] into state[k].
EXPORT void epra_update_hashes(Count size, const Count *words, uint64_t *state) {
    parallel_for(size, 2 * size,
                 [=](Count k) { state[k] = mix_bits(state[k] + uint64_t(words[k])); });
}
