// Parallel loops. Chunks are summed in order, so results do not depend on scheduling.
#pragma once
#include "support/common.hpp"

// Returns the thread limit for the caller's loops. A chunk inherits it from its caller.
Count get_thread_limit();

void run_erased_chunks(Count chunk_count, void (*call)(void *context, Count chunk), void *context);

// Calls body(c) for each c in [0, chunk_count), without allocating. Calls may be nested: threads
// that run out of outer chunks take inner ones. If a chunk throws, those not yet started are
// dropped, and the first exception is rethrown once the others have finished.
template <class Body> void run_chunks(Count chunk_count, Body &&body) {
    auto run_chunk = [&body](Count chunk) { body(chunk); };
    const auto call = [](void *erased, Count chunk) {
        (*static_cast<decltype(run_chunk) *>(erased))(chunk);
    };
    run_erased_chunks(chunk_count, call, &run_chunk);
}

// Sums body(begin, end) over a partition of [0, size). `work` estimates the total multiplications.
template <class Body> double parallel_sum(Count size, Count work, Body body) {
    constexpr Count MIN_CHUNK_WORK = 20000;  // amortizes waking a thread
    constexpr Count MAX_CHUNKS = 256;
    const Count chunk_count = std::min({work / MIN_CHUNK_WORK, size, MAX_CHUNKS});
    if (chunk_count < 2) return body(0, size);
    double partial_sums[MAX_CHUNKS];
    run_chunks(chunk_count, [&](Count c) {
        partial_sums[c] = body(size * c / chunk_count, size * (c + 1) / chunk_count);
    });
    double sum = 0;
    for (Count c = 0; c < chunk_count; c++) sum += partial_sums[c];
    return sum;
}

template <class Body> void parallel_for(Count size, Count work, Body body) {
    parallel_sum(size, work, [&](Count begin, Count end) {
        for (Count i = begin; i < end; i++) body(i);
        return 0.0;
    });
}
