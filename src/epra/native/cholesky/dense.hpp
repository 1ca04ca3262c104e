// Dense kernels of the supernodal factorization, in double and in double-double.
#pragma once
#include "cholesky/microkernel.hpp"

// Wide enough for the microkernel's peak speed, and narrow enough to parallelize a dense factor.
constexpr Index MAX_PANEL_WIDTH = 192;

// A column-major matrix. TILE_ROWS entries past its end must be readable.
template <class T> struct DenseView {
    T *values;
    Count stride;

    T *column(Count c) const { return values + c * stride; }
    DenseView submatrix(Count row, Count c) const { return {column(c) + row, stride}; }
};

// out -= A b, for A of `rows` x `inner`.
template <class T>
inline void subtract_columns(Count rows, Count inner, DenseView<T> A, const T *b,
                             T *__restrict out) {
    Count k = 0;
    for (; k + 4 <= inner; k += 4) {
        const T *__restrict a = A.column(k);
        const T factors[4] = {b[k], b[k + 1], b[k + 2], b[k + 3]};
        for (Count i = 0; i < rows; i++)
            out[i] -= (a[i] * factors[0] + a[i + A.stride] * factors[1]) +
                      (a[i + 2 * A.stride] * factors[2] + a[i + 3 * A.stride] * factors[3]);
    }
    for (; k < inner; k++) {
        const T *__restrict a = A.column(k);
        const T factor = b[k];
        for (Count i = 0; i < rows; i++) out[i] -= a[i] * factor;
    }
}

template <int LANES, class T> inline T sum_in_lanes(Count size, const T *a, const T *b) {
    T sums[LANES] = {};
    Count i = 0;
    for (; i + LANES <= size; i += LANES)
        for (int lane = 0; lane < LANES; lane++) sums[lane] += a[i + lane] * b[i + lane];
    T sum = 0;
    for (; i < size; i++) sum += a[i] * b[i];
    for (int lane = 0; lane < LANES; lane += 4)
        sum += (sums[lane] + sums[lane + 1]) + (sums[lane + 2] + sums[lane + 3]);
    return sum;
}

template <class T> inline T compute_dot(Count size, const T *a, const T *b) {
    return size < 64 ? sum_in_lanes<4>(size, a, b) : sum_in_lanes<16>(size, a, b);
}

// Subtracts L D L' from the lower triangle of a target. It owns buffers, so each thread needs one.
template <class T> class SchurUpdater {
  public:
    // L is `rows` x `inner`. Only the first `columns` columns of the product are computed. Its row
    // and column r map to offsets[r] of `target`, which must ascend. Clobbers upper entries.
    VECTORIZED void subtract_product(DenseView<T> L, const T *pivots, Index rows, Index columns,
                                     Index inner, const Index *offsets, DenseView<T> target) {
        if (inner == 1) {
            for (Index c = 0; c < columns; c++) {
                T *const out = target.column(offsets[c]);
                const T factor = L.values[c] * pivots[0];
                for (Index r = c; r < rows; r++) out[offsets[r]] -= L.values[r] * factor;
            }
            return;
        }
        pack_columns(L, pivots, columns, inner);
        for (Index top = 0; top < rows; top += TILE_ROWS) {
            const Index count = std::min<Index>(TILE_ROWS, rows - top);
            const Index needed_columns = std::min(columns, top + count);
            const bool is_reused = needed_columns > 2 * TILE_COLUMNS && L.stride > 2 * TILE_ROWS;
            const DenseView<T> A =
                is_reused ? pack_rows(L.submatrix(top, 0), inner) : L.submatrix(top, 0);
            for (Index left = 0; left < needed_columns; left += TILE_COLUMNS) {
                const Index width = std::min<Index>(TILE_COLUMNS, needed_columns - left);
                if (is_reused) prefetch(L.submatrix(top + count, 0), inner, left, needed_columns);
                multiply_tile(count, inner, A.values, A.stride, scaled + left * inner, tile);
                scatter(count, offsets + top, width, offsets + left, target);
            }
        }
    }

  private:
    alignas(64) T scaled[MAX_PANEL_WIDTH * MAX_PANEL_WIDTH];
    alignas(64) T strip[MAX_PANEL_WIDTH * TILE_ROWS];
    alignas(64) T tile[TILE_ROWS * TILE_COLUMNS];

    void pack_columns(DenseView<T> L, const T *pivots, Index columns, Index inner) {
        for (Index left = 0; left < columns; left += TILE_COLUMNS)
            for (Index k = 0; k < inner; k++) {
                const T *__restrict source = L.column(k) + left;
                T *__restrict destination = scaled + left * inner + k * TILE_COLUMNS;
                const T pivot = pivots[k];
                for (Index c = 0; c < TILE_COLUMNS; c++) destination[c] = source[c] * pivot;
            }
    }

    DenseView<T> pack_rows(DenseView<T> L, Index inner) {
        for (Index k = 0; k < inner; k++) {
            const T *__restrict source = L.column(k);
            T *__restrict destination = strip + k * TILE_ROWS;
            for (Index r = 0; r < TILE_ROWS; r++) destination[r] = source[r];
        }
        return {strip, TILE_ROWS};
    }

    // Each tile of a strip prefetches a proportional slice of the next strip.
    static void prefetch(DenseView<T> next, Index inner, Index left, Index columns) {
        const Index end = std::min<Index>(inner, (left + TILE_COLUMNS) * inner / columns);
        for (Index k = left * inner / columns; k < end; k++)
            for (size_t byte = 0; byte <= TILE_ROWS * sizeof(T); byte += 64)
                __builtin_prefetch((const char *)next.column(k) + byte, 0, 2);
    }

    void scatter(Index rows, const Index *row_offsets, Index columns, const Index *column_offsets,
                 DenseView<T> target) const {
        const bool is_contiguous =
            rows == TILE_ROWS && row_offsets[rows - 1] - row_offsets[0] == rows - 1;
        for (Index c = 0; c < columns; c++) {
            T *__restrict out = target.column(column_offsets[c]);
            const T *__restrict product = tile + c * TILE_ROWS;
            if (is_contiguous) {
                out += row_offsets[0];
                for (Index r = 0; r < TILE_ROWS; r++) out[r] -= product[r];
            } else {
                for (Index r = 0; r < rows; r++) out[row_offsets[r]] -= product[r];
            }
        }
    }
};
