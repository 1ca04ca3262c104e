// The matrix-product microkernel of the factorization: one tile, held in registers.
//
// BLAS is not used, because most products here are small and are scattered as they are computed.
#pragma once
#include "support/common.hpp"
#include "support/double_double.hpp"

constexpr Count TILE_ROWS = 24;
constexpr Count TILE_COLUMNS = 8;

// tile = A B, column-major, in at least its first `rows` rows. A has `inner` columns `stride`
// apart, each with TILE_ROWS readable entries. B has `inner` rows of TILE_COLUMNS entries.
void multiply_tile(Count rows, Count inner, const double *A, Count stride, const double *B,
                   double *tile);
void multiply_tile(Count rows, Count inner, const DoubleDouble *A, Count stride,
                   const DoubleDouble *B, DoubleDouble *tile);
