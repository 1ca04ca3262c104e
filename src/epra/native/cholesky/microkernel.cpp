// Only this file allows FMA contraction, so double-double tiles are in a separate one.
#ifdef __clang__
#pragma clang fp contract(fast)
#else
#pragma GCC optimize("fp-contract=fast")
#endif

#include "cholesky/microkernel.hpp"

#include <cstring>

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace {

using Double4 = double __attribute__((vector_size(32)));
using Double8 = double __attribute__((vector_size(64)));

template <class Lanes, int VECTORS, int COLUMNS>
__attribute__((always_inline)) inline void
multiply_block(Count inner, const double *A, Count stride, const double *B, double *tile) {
    constexpr int LANES = sizeof(Lanes) / sizeof(double);
    Lanes sums[COLUMNS][VECTORS] = {};
    for (Count k = 0; k < inner; k++) {
        Lanes a[VECTORS];
#pragma GCC unroll 8
        for (int v = 0; v < VECTORS; v++)
            std::memcpy(&a[v], A + k * stride + v * LANES, sizeof(Lanes));
#pragma GCC unroll 8
        for (int c = 0; c < COLUMNS; c++)
#pragma GCC unroll 8
            for (int v = 0; v < VECTORS; v++) sums[c][v] += a[v] * B[k * TILE_COLUMNS + c];
    }
#pragma GCC unroll 8
    for (int c = 0; c < COLUMNS; c++)
#pragma GCC unroll 8
        for (int v = 0; v < VECTORS; v++)
            std::memcpy(tile + c * TILE_ROWS + v * LANES, &sums[c][v], sizeof(Lanes));
}

// With sixteen vector registers, a tile is computed in quarters.
VECTORIZED void multiply_tile_256(Count rows, Count inner, const double *A, Count stride,
                                  const double *B, double *tile) {
    for (Count top = 0; top < rows; top += TILE_ROWS / 2)
        for (Count left = 0; left < TILE_COLUMNS; left += TILE_COLUMNS / 2)
            multiply_block<Double4, 3, 4>(inner, A + top, stride, B + left,
                                          tile + left * TILE_ROWS + top);
}

#ifdef __x86_64__
__attribute__((target("avx512f"))) void multiply_tile_512(Count rows, Count inner, const double *A,
                                                          Count stride, const double *B,
                                                          double *tile) {
    if (rows > 16) multiply_block<Double8, 3, 8>(inner, A, stride, B, tile);
    else if (rows > 8) multiply_block<Double8, 2, 8>(inner, A, stride, B, tile);
    else multiply_block<Double8, 1, 8>(inner, A, stride, B, tile);
}

// The processor must have AVX-512, and the system must save its registers.
bool has_avx512() {
    constexpr unsigned AVX512_STATE = 0xe6;
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE)) return false;
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX512F)) return false;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & AVX512_STATE) == AVX512_STATE;
}

const bool HAS_AVX512 = has_avx512();
#endif

}  // namespace

void multiply_tile(Count rows, Count inner, const double *A, Count stride, const double *B,
                   double *tile) {
#ifdef __x86_64__
    if (HAS_AVX512) return multiply_tile_512(rows, inner, A, stride, B, tile);
#endif
    multiply_tile_256(rows, inner, A, stride, B, tile);
}
