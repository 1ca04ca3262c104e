// The double-double microkernel. High and low parts are stored apart, so that loops vectorize.
#include "cholesky/microkernel.hpp"

VECTORIZED static void multiply_block(Count rows, Count inner, const DoubleDouble *A, Count stride,
                                      const DoubleDouble *B, DoubleDouble *tile) {
    constexpr Count LANES = 8;
    for (Count top = 0; top < rows; top += LANES) {
        double high[TILE_COLUMNS][LANES] = {};
        double low[TILE_COLUMNS][LANES] = {};
        for (Count k = 0; k < inner; k++) {
            double a_high[LANES];
            double a_low[LANES];
            for (Count r = 0; r < LANES; r++) {
                a_high[r] = A[k * stride + top + r].high;
                a_low[r] = A[k * stride + top + r].low;
            }
            for (Count c = 0; c < TILE_COLUMNS; c++) {
                const DoubleDouble b = B[k * TILE_COLUMNS + c];
#pragma GCC unroll 1
                for (Count r = 0; r < LANES; r++) {
                    const DoubleDouble term = DoubleDouble(a_high[r], a_low[r]) * b;
                    const DoubleDouble sum = DoubleDouble::two_sum(high[c][r], term.high);
                    high[c][r] = sum.high;
                    low[c][r] += sum.low + term.low;
                }
            }
        }
        for (Count c = 0; c < TILE_COLUMNS; c++)
            for (Count r = 0; r < LANES; r++)
                tile[c * TILE_ROWS + top + r] = DoubleDouble::two_sum(high[c][r], low[c][r]);
    }
}

void multiply_tile(Count rows, Count inner, const DoubleDouble *A, Count stride,
                   const DoubleDouble *B, DoubleDouble *tile) {
    multiply_block(rows, inner, A, stride, B, tile);
}
