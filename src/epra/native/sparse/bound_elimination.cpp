// Eliminates the bound rows a x + b z + c t = 0 from a projection by Givens rotations, where z is a
// column singleton and the column t is common to all of them. See linalg/bound_elimination.py.
#include <tuple>

#include "support/threads.hpp"

namespace {

constexpr char MAX_BOUNDS_PER_COLUMN = 2;

struct BoundRow {
    Index row;
    Index slack;
    Index core_index;  // of x
    double a;
    double b;
    double c;
};

// The core matrix is A without the bound rows and their slacks, with t as its last column.
struct BoundRows : NativeObject {
    Index t_column = 0;
    Array<BoundRow> bounds;  // sorted by core_index
    Array<Index> rows;
    Array<Index> columns;  // of the core, excluding t
    Array<Index> core_index;  // by column of A, or NONE

    BoundRows(const Csr &A, const Csr &At) : core_index(A.columns) {
        Array<Index> row_counts(A.columns);
        for (Index i = 0; i < A.rows; i++)
            if (A.length(i) == 3 && has_slack(A, At, i))
                for (Index e = A.start[i]; e < A.start[i + 1]; e++) row_counts[A.index[e]]++;
        t_column =
            Index(std::max_element(row_counts.begin(), row_counts.end()) - row_counts.begin());
        if (row_counts.empty() || row_counts[t_column] < 2) return;
        Array<char> bound_counts(A.columns);
        for (Index i = 0; i < A.rows; i++)
            if (!try_add_bound(A, At, i, bound_counts)) rows.push_back(i);
        std::sort(bounds.begin(), bounds.end(), [](const BoundRow &left, const BoundRow &right) {
            return std::tie(left.core_index, left.row) < std::tie(right.core_index, right.row);
        });
        for (const BoundRow &bound : bounds) core_index[bound.slack] = NONE;
        core_index[t_column] = NONE;
        for (Index j = 0; j < A.columns; j++) {
            if (core_index[j] == NONE) continue;
            core_index[j] = Index(columns.size());
            columns.push_back(j);
        }
        for (BoundRow &bound : bounds) bound.core_index = core_index[bound.core_index];
    }

    static bool has_slack(const Csr &A, const Csr &At, Index i) {
        const auto is_slack = [&](Index j) { return At.length(j) == 1; };
        return std::any_of(A.index + A.start[i], A.index + A.start[i + 1], is_slack);
    }

    bool try_add_bound(const Csr &A, const Csr &At, Index i, Array<char> &bound_counts) {
        if (A.length(i) != 3) return false;
        BoundRow bound{i, NONE, NONE, 0, 0, 0};
        for (Index e = A.start[i]; e < A.start[i + 1]; e++) {
            const Index j = A.index[e];
            if (j == t_column) {
                bound.c = A.value[e];
            } else if (At.length(j) == 1 && bound.slack == NONE) {
                bound.slack = j;
                bound.b = A.value[e];
            } else {
                bound.core_index = j;
                bound.a = A.value[e];
            }
        }
        if (bound.c == 0 || bound.slack == NONE ||
            bound_counts[bound.core_index] == MAX_BOUNDS_PER_COLUMN)
            return false;
        bound_counts[bound.core_index]++;
        bounds.push_back(bound);
        return true;
    }

    // Sums body(first, last) over the bounded columns, each of which has bounds[first..last].
    template <class Body> double sum_over_columns(Count work_per_bound, Body body) const {
        const Count count = Count(bounds.size());
        return parallel_sum(count, work_per_bound * count, [&](Count begin, Count end) {
            double sum = 0;
            for (Count k = begin; k < end; k++) {
                if (k > 0 && bounds[k - 1].core_index == bounds[k].core_index) continue;
                sum += body(
                    k, k + (k + 1 < count && bounds[k + 1].core_index == bounds[k].core_index));
            }
            return sum;
        });
    }
};

// The Givens rotation of a weighted bound row (α, β, γ): (cosine, sine) = (α, β) / ρ.
struct Rotation {
    double cosine;
    double sine;
    double inverse_rho;
    double gamma_over_rho;

    double rotate_first(double x, double slack) const { return cosine * x + sine * slack; }
    double rotate_second(double x, double slack) const {
        return std::copysign(1.0, sine) * (sine * x - cosine * slack);
    }
};

constexpr double CANCELLATION_TOLERANCE = 4e-16;

// Returns the entry of t in a column's `second` bound row, after the `first` has shifted x.
double compute_shifted_entry(const BoundRow &first, const Rotation &rotation,
                             const BoundRow &second) {
    const double first_term = second.a * first.c / first.a;
    // Two bounds that differ by rounding fix x, and do not contradict each other.
    const bool is_fixed =
        std::fabs(second.c - first_term) <= CANCELLATION_TOLERANCE * std::fabs(first_term);
    if (std::fabs(rotation.sine) > std::fabs(rotation.cosine))
        return second.c - rotation.cosine * rotation.cosine * first_term;
    return (is_fixed ? 0 : second.c - first_term) + rotation.sine * rotation.sine * first_term;
}

}  // namespace

EXPORT NativeObject *epra_find_bound_rows(const Csr &A, const Csr &At) {
    return create_object<BoundRows>(A, At);
}

EXPORT Count epra_count_bound_rows(const BoundRows &reduced) {
    return Count(reduced.bounds.size());
}

// Writes the core as CSR, with an explicit entry of t in each row that a shift can fill in. Returns
// the number of nonzeros.
EXPORT Count epra_extract_core_matrix(const BoundRows &reduced, const Csr &A, Index *start,
                                      Index *index, double *value) {
    return catch_bad_alloc([&] {
        std::vector<bool> is_bounded(reduced.columns.size());
        for (const BoundRow &bound : reduced.bounds) is_bounded[bound.core_index] = true;
        Index nonzeros = 0;
        for (Index i : reduced.rows) {
            *start++ = nonzeros;
            double t_entry = 0;
            bool has_t_entry = false;
            for (Index e = A.start[i]; e < A.start[i + 1]; e++) {
                const Index core_index = reduced.core_index[A.index[e]];
                has_t_entry |= core_index == NONE || is_bounded[core_index];
                if (core_index == NONE) t_entry = A.value[e];
                index[nonzeros] = core_index;
                value[nonzeros] = A.value[e];
                nonzeros += core_index != NONE;
            }
            index[nonzeros] = Index(reduced.columns.size());
            value[nonzeros] = t_entry;
            nonzeros += has_t_entry;
        }
        *start = nonzeros;
        return Count(nonzeros);
    });
}

// Computes the rotations, the core's weights and the shift of each x per unit of t. Returns σ.
EXPORT double epra_compute_bound_rotations(const BoundRows &reduced, const double *w,
                                           Rotation *rotations, double *core_w, double *shifts) {
    constexpr double MIN_BETA_RATIO = 1e-12;  // β / γ if α = β = 0, where the row fixes t at 0
    const Count n = Count(reduced.columns.size());
    parallel_for(n, n, [&](Count core_index) {
        core_w[core_index] = w[reduced.columns[core_index]];
        shifts[core_index] = 0;
    });
    const double square_sum = reduced.sum_over_columns(8, [&](Count first, Count last) {
        double sum = 0;
        for (Count k = first; k <= last; k++) {
            const BoundRow &bound = reduced.bounds[k];
            const double c =
                k == first ? bound.c
                           : compute_shifted_entry(reduced.bounds[first], rotations[first], bound);
            const double alpha = bound.a * core_w[bound.core_index];
            const double gamma = c * w[reduced.t_column];
            double beta = bound.b * w[bound.slack];
            if (alpha == 0 && beta == 0) beta = MIN_BETA_RATIO * gamma;
            const double rho = std::sqrt(alpha * alpha + beta * beta);
            const double inverse_rho = rho > 0 ? 1 / rho : 0;
            const Rotation rotation{alpha * inverse_rho, rho > 0 ? beta * inverse_rho : 1,
                                    inverse_rho, gamma * inverse_rho};
            shifts[bound.core_index] -= rotation.cosine * rotation.cosine * c / bound.a;
            core_w[bound.core_index] *= std::fabs(rotation.sine);
            rotations[k] = rotation;
            sum += rotation.gamma_over_rho * rotation.gamma_over_rho;
        }
        return sum;
    });
    const double sigma = std::sqrt(1 + square_sum);
    core_w[n] = w[reduced.t_column] / sigma;
    return sigma;
}

// Updates column t of the core and of its transpose. `original` holds its unshifted entries.
EXPORT void epra_shift_core_column(const Csr &core, const Csr &transposed, const double *original,
                                   const double *shifts, double *by_row, double *by_column,
                                   double *cancelled) {
    constexpr double SHIFT_ROUNDING_FACTOR = 3;  // relative to the rounding of an entry of A
    const Index first = transposed.start[transposed.rows - 1];
    parallel_for(transposed.length(transposed.rows - 1), core.nonzeros(), [&](Count k) {
        const Index i = transposed.index[first + k];
        const Index last = core.start[i + 1] - 1;
        double sum = original[k];
        double magnitude = std::fabs(sum);
        for (Index e = core.start[i]; e < last; e++) {
            const double term = core.value[e] * shifts[core.index[e]];
            sum += term;
            magnitude += std::fabs(term);
        }
        // If all columns of a row are at their bounds, rounding error would make it infeasible.
        by_row[last] = std::fabs(sum) > CANCELLATION_TOLERANCE * magnitude ? sum : 0;
        by_column[first + k] = by_row[last];
        cancelled[i] = SHIFT_ROUNDING_FACTOR * (magnitude - std::fabs(sum));
    });
}

// Maps z, and the starting point y unless it is null, to the core.
EXPORT void epra_reduce_to_core(const BoundRows &reduced, const Rotation *rotations, double sigma,
                                const double *z, const double *y, double *core_z, double *core_y) {
    const Count n = Count(reduced.columns.size());
    parallel_for(n, n,
                 [&](Count core_index) { core_z[core_index] = z[reduced.columns[core_index]]; });
    const double t_correction = reduced.sum_over_columns(4, [&](Count first, Count last) {
        double &x = core_z[reduced.bounds[first].core_index];
        double sum = 0;
        for (Count k = first; k <= last; k++) {
            const double slack = z[reduced.bounds[k].slack];
            sum += rotations[k].gamma_over_rho * rotations[k].rotate_first(x, slack);
            x = rotations[k].rotate_second(x, slack);
        }
        return sum;
    });
    core_z[n] = (z[reduced.t_column] - t_correction) / sigma;
    if (y)
        for (Index i : reduced.rows) *core_y++ = y[i];
}

// Maps the core's y and image back to A. `t_in_kernel` is entry t of z - image.
EXPORT void epra_expand_from_core(const BoundRows &reduced, const Csr &transposed,
                                  const Rotation *rotations, const double *w, const double *z,
                                  double t_in_kernel, const double *core_y,
                                  const double *core_image, double *y, double *image) {
    const Count n = Count(reduced.columns.size());
    const Count m = Count(reduced.rows.size());
    parallel_for(n, n, [&](Count core_index) {
        image[reduced.columns[core_index]] = core_image[core_index];
    });
    parallel_for(m, m, [&](Count k) { y[reduced.rows[k]] = core_y[k]; });
    reduced.sum_over_columns(8, [&](Count first, Count last) {
        const Index core_index = reduced.bounds[first].core_index;
        const Index j = reduced.columns[core_index];
        for (Count k = last; k >= first; k--) {
            const BoundRow &bound = reduced.bounds[k];
            const Rotation &rotation = rotations[k];
            const bool is_second = k > first;
            const double x =
                is_second ? rotations[first].rotate_second(z[j], z[reduced.bounds[first].slack])
                          : z[j];
            const double second_component = std::copysign(1.0, rotation.sine) * image[j];
            const double first_component = rotation.inverse_rho == 0
                                               ? 0
                                               : rotation.rotate_first(x, z[bound.slack]) +
                                                     rotation.gamma_over_rho * t_in_kernel;
            double other_rows_term = rotation.sine != 0 ? second_component / rotation.sine : 0;
            if (rotation.sine == 0) {
                const BoundRow &last_bound = reduced.bounds[last];
                const double last_bound_term = k < last ? last_bound.a * y[last_bound.row] : 0;
                const double weight = w[j] * (is_second ? std::fabs(rotations[first].sine) : 1);
                other_rows_term = weight * (transposed.dot(core_index, core_y) + last_bound_term);
            }
            y[bound.row] =
                (first_component - rotation.cosine * other_rows_term) * rotation.inverse_rho;
            image[j] = rotation.sine * second_component + rotation.cosine * first_component;
            image[bound.slack] = w[bound.slack] == 0 ? 0
                                                     : rotation.sine * first_component -
                                                           rotation.cosine * second_component;
        }
        return 0.0;
    });
    image[reduced.t_column] = z[reduced.t_column] - t_in_kernel;
}
