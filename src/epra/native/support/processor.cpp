// CPU feature detection, and the floating-point environment.
#include <cfenv>
#include <cstring>

#include "support/common.hpp"

#ifdef __x86_64__
#include <cpuid.h>
#endif

// Returns whether the x86-64-v3 build of the library can run. The bits are those of Intel's manual,
// volume 2, under CPUID.
EXPORT Count epra_has_avx2() {
#ifdef __x86_64__
    constexpr unsigned BASIC = bit_FMA | bit_MOVBE | bit_OSXSAVE | bit_AVX | bit_F16C;
    constexpr unsigned EXTENDED = bit_BMI | bit_AVX2 | bit_BMI2;
    constexpr unsigned AVX_STATE = 6;  // XCR0 bits: the OS saves the XMM and YMM registers
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & BASIC) != BASIC) return 0;
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || (b & EXTENDED) != EXTENDED) return 0;
    if (!__get_cpuid(0x80000001, &a, &b, &c, &d) || !(c & bit_LZCNT)) return 0;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & AVX_STATE) == AVX_STATE;
#else
    return 0;
#endif
}

EXPORT Count epra_get_arithmetic_mode_size() { return sizeof(std::fenv_t); }

// Saves the thread's floating-point environment to `saved` and installs the default. Returns
// whether it then rounds to nearest and keeps subnormal numbers.
EXPORT Count epra_reset_arithmetic_mode(uint8_t *saved) {
    std::fenv_t mode;
    std::fegetenv(&mode);
    std::memcpy(saved, &mode, sizeof(mode));
    std::fesetenv(FE_DFL_ENV);
    volatile double small = 0x1p-1022;
    small = small / 2;
    small = small * 2;
    return small == 0x1p-1022 && std::fegetround() == FE_TONEAREST;
}

EXPORT void epra_restore_arithmetic_mode(const uint8_t *saved) {
    std::fenv_t mode;
    std::memcpy(&mode, saved, sizeof(mode));
    std::fesetenv(&mode);
}
