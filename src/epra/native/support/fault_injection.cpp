// In the sanitized build the linker sends every `new` here, so that a test can make any one fail.
#ifdef SANITIZED
#include <atomic>

#include "support/common.hpp"

static std::atomic<Count> allocations_left{-1};

extern "C" void *__real__Znwm(size_t bytes);
extern "C" void *__real__Znam(size_t bytes);

extern "C" void *__wrap__Znwm(size_t bytes) {
    if (allocations_left-- == 0) throw std::bad_alloc();
    return __real__Znwm(bytes);
}

extern "C" void *__wrap__Znam(size_t bytes) {
    if (allocations_left-- == 0) throw std::bad_alloc();
    return __real__Znam(bytes);
}

// Makes the allocation after the next `count` fail, or none if `count` is -1. Returns the remainder
// of the previous count.
EXPORT Count epra_fail_allocation(Count count) { return allocations_left.exchange(count); }
#endif
