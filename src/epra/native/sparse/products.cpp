// Sparse products, and the fused steps of CG on A W² A' + diag(shift).

// Rows are short, so setting up a vector loop for each costs more than it saves.
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("no-tree-vectorize")
#endif

#include "support/threads.hpp"

EXPORT void epra_matvec(const Csr &A, const double *x, double *out) {
    parallel_for(A.rows, A.nonzeros(), [=](Count i) { out[i] = A.dot(i, x); });
}

template <class Reduce>
static void reduce_rows(const Csr &A, const double *x, double *out, Reduce reduce) {
    parallel_for(A.rows, A.nonzeros(), [=](Count i) {
        double total = 0;
        for (Index k = A.start[i]; k < A.start[i + 1]; k++)
            total = reduce(total, A.value[k] * x[A.index[k]]);
        out[i] = total;
    });
}

EXPORT void epra_abs_matvec(const Csr &A, const double *x, double *out) {
    reduce_rows(A, x, out, [](double total, double term) { return total + std::fabs(term); });
}

EXPORT void epra_compute_max_abs_terms(const Csr &A, const double *x, double *out) {
    reduce_rows(A, x, out,
                [](double total, double term) { return std::max(total, std::fabs(term)); });
}

EXPORT void epra_sum_squared_terms(const Csr &A, const double *x, double *out) {
    reduce_rows(A, x, out, [](double total, double term) { return total + term * term; });
}

EXPORT void epra_pattern_matvec(const Csr &A, const double *x, double *out) {
    parallel_for(A.rows, A.nonzeros(), [=](Count i) {
        double total = 0;
        for (Index k = A.start[i]; k < A.start[i + 1]; k++) total += x[A.index[k]];
        out[i] = total;
    });
}

// Writes each row's sum of log2 |a|. Logarithms are slow, so entries are multiplied while the
// product stays in range.
EXPORT void epra_sum_row_logs(const Csr &A, double *out) {
    const auto is_safe = [](double magnitude) { return magnitude > 1e-150 && magnitude < 1e150; };
    parallel_for(A.rows, A.nonzeros(), [=](Count i) {
        double total = 0;
        double product = 1;
        for (Index k = A.start[i]; k < A.start[i + 1]; k++) {
            const double magnitude = std::fabs(A.value[k]);
            if (is_safe(product * magnitude)) {
                product *= magnitude;
            } else {
                total += std::log2(product) + std::log2(magnitude);
                product = 1;
            }
        }
        out[i] = total + std::log2(product);
    });
}

EXPORT void epra_scale_values(const Csr &A, const double *rows, const double *columns,
                              double *out) {
    parallel_for(A.rows, A.nonzeros(), [=](Count i) {
        for (Index k = A.start[i]; k < A.start[i + 1]; k++)
            out[k] = A.value[k] * rows[i] * columns[A.index[k]];
    });
}

EXPORT void epra_ldexp_values(const Csr &A, const double *rows, const double *columns,
                              double *out) {
    constexpr double MAX_EXPONENT = 4096;  // takes any double to 0 or to infinity
    parallel_for(A.rows, A.nonzeros(), [=](Count i) {
        for (Index k = A.start[i]; k < A.start[i + 1]; k++) {
            const double exponent = rows[i] + columns[A.index[k]];
            out[k] = std::ldexp(A.value[k], int(std::clamp(exponent, -MAX_EXPONENT, MAX_EXPONENT)));
        }
    });
}

// y += α p and r -= α (K p + shift p). With a diagonal preconditioner, z = inverse r; returns r'z.
EXPORT double epra_update_cg_solution(Count size, Count partition_count, const double *sums,
                                      const double *shift, const double *p, double alpha, double *y,
                                      double *r, const double *inverse, double *z) {
    return parallel_sum(size, size, [=](Count begin, Count end) {
        double product = 0;
        for (Count i = begin; i < end; i++) {
            double Kp = shift[i] * p[i];
            for (Count partition = 0; partition < partition_count; partition++)
                Kp += sums[partition * size + i];
            y[i] += alpha * p[i];
            r[i] -= alpha * Kp;
            if (!inverse) continue;
            const double preconditioned = inverse[i] * r[i];
            product += r[i] * preconditioned;
            z[i] = preconditioned;
        }
        return product;
    });
}

// p = z + β p. Returns p' diag(shift) p.
EXPORT double epra_update_cg_direction(Count size, const double *z, double beta,
                                       const double *shift, double *p) {
    return parallel_sum(size, size, [=](Count begin, Count end) {
        double quadratic_form = 0;
        for (Count i = begin; i < end; i++) {
            p[i] = z[i] + beta * p[i];
            quadratic_form += shift[i] * p[i] * p[i];
        }
        return quadratic_form;
    });
}

// Sets `out` to the minimum nonzero magnitude (infinity if there is none) and the maximum.
EXPORT void epra_compute_abs_range(Count size, const double *values, double *out) {
    double min_magnitude = INFINITY;
    double max_magnitude = 0;
    for (Count k = 0; k < size; k++) {
        const double magnitude = std::fabs(values[k]);
        min_magnitude = std::min(min_magnitude, magnitude > 0 ? magnitude : INFINITY);
        max_magnitude = std::max(max_magnitude, magnitude);
    }
    out[0] = min_magnitude;
    out[1] = max_magnitude;
}
