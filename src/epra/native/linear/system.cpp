// Kernels for a linear system (linear_system.py): the sums that verify a result, and its
// homogenization, which applications/linear/homogenization.py describes.
#include "linear/interval.hpp"
#include "support/double_double.hpp"
#include "support/threads.hpp"

// In double-double, since a large term must not absorb the small one that shows a violation.
VECTORIZED static void sum_rows(const Csr &A, const double *x, Count begin, Count end,
                                double *values, double *magnitudes) {
    for (Count i = begin; i < end; i++) {
        DoubleDouble value;
        double magnitude = 0;
        for (Index k = A.start[i]; k < A.start[i + 1]; k++) {
            const double term = A.value[k] * x[A.index[k]];
            value += DoubleDouble(term, std::fma(A.value[k], x[A.index[k]], -term));
            magnitude += std::fabs(term);
        }
        values[i] = value.high;
        magnitudes[i] = magnitude;
    }
}

// Writes A x to `values` and |A||x| to `magnitudes`.
EXPORT void epra_compute_row_activities(const Csr &A, const double *x, double *values,
                                        double *magnitudes) {
    parallel_sum(A.rows, A.nonzeros(), [=](Count begin, Count end) {
        sum_rows(A, x, begin, end, values, magnitudes);
        return 0.0;
    });
}

// For each constraint, writes the residual of its equality or tight bounds to `errors`, and the
// minimum slack of its other bounds to `margins`. Both are relative to the terms and the bound.
EXPORT void epra_measure_constraints(Count count, const Interval *bounds, const bool *is_tight,
                                     const double *values, const double *magnitudes, double *errors,
                                     double *margins) {
    parallel_for(count, 4 * count, [=](Count k) {
        double error = 0, margin = 1;
        for (const int bound_type : {LOWER, UPPER}) {
            if (!bounds[k].has_bound(bound_type)) continue;
            const double bound = bounds[k].bound[bound_type],
                         magnitude = magnitudes[k] + std::fabs(bound);
            double slack =
                magnitude > 0 ? get_slack_sign(bound_type) * (values[k] - bound) / magnitude : 0;
            if (!std::isfinite(magnitude)) slack = -1;  // terms that overflow prove nothing
            if (is_tight[2 * k + bound_type] || bounds[k].is_equality())
                error = std::max(error, std::fabs(slack));
            else margin = std::min(margin, slack);
        }
        errors[k] = error;
        margins[k] = margin;
    });
}

// Adds A'y to `totals` and the magnitude of its terms to `magnitudes`, where y is each row's lower
// minus upper multiplier.
EXPORT void epra_combine_rows(const Csr &A, const double *multipliers, double *totals,
                              double *magnitudes) {
    for (Count i = 0; i < A.rows; i++) {
        const double lower = multipliers[2 * i + LOWER], upper = multipliers[2 * i + UPPER];
        if (lower == 0 && upper == 0) continue;
        for (Index k = A.start[i]; k < A.start[i + 1]; k++) {
            totals[A.index[k]] += A.value[k] * (lower - upper);
            magnitudes[A.index[k]] += std::fabs(A.value[k]) * (lower + upper);
        }
    }
}

namespace {

// Every variable that is not fixed at 0 has a column for its value, and so has a ranged row.
bool has_column(const Interval &interval, bool is_row) {
    if (is_row) return interval.is_range();
    return !(interval.is_equality() && interval.bound[LOWER] == 0);
}

// A value that its bounds keep at or below 0 enters negated.
int get_column_orientation(const Interval &interval) {
    return interval.bound[UPPER] <= 0 ? UPPER : LOWER;
}

bool needs_row(const Interval &interval, int bound_type, bool is_row) {
    if (!interval.has_bound(bound_type) || (bound_type == UPPER && interval.is_equality()))
        return false;
    // A bound of 0 is already implied by the sign constraint of its column.
    return interval.bound[bound_type] != 0 || (is_row && !interval.is_range());
}

struct CsrWriter {
    Index *start, *index, *row_bound_indices;
    double *value;
    Index rows = 0, entries = 0;

    void add(Index column, double entry) {
        index[entries] = column;
        value[entries++] = entry;
    }
    void end_row(Index bound_index) {
        row_bound_indices[rows++] = bound_index;
        start[rows] = entries;
    }
};

}  // namespace

// Counts the cone's rows, value columns and slack columns, and bounds its nonzeros from above.
EXPORT void epra_compute_cone_sizes(const Csr &A, const Interval *bounds, Count *sizes) {
    Count rows = 0, values = 0, slacks = 0, entries = 0;
    for (Count k = 0; k < A.rows + A.columns; k++) {
        const Interval interval = bounds[k];
        const bool is_row = k < A.rows;
        const int bound_count =
            needs_row(interval, LOWER, is_row) + needs_row(interval, UPPER, is_row);
        const int activities = is_row && interval.is_range();
        rows += bound_count + activities;
        values += has_column(interval, is_row);
        slacks += interval.is_equality() ? 0 : bound_count;
        entries += (is_row ? A.length(k) : 0) + activities + 3 * bound_count;
    }
    sizes[0] = rows;
    sizes[1] = values;
    sizes[2] = slacks;
    sizes[3] = entries;
}

// `row_bound_indices` receives the bound that each row states, or NONE if it defines an activity.
// `column_bound_indices` receives the bound of each slack, and each value's orientation.
EXPORT Count epra_write_cone(const Csr &A, const Interval *bounds, Count t, Index *start,
                             Index *index, double *value, Index *row_bound_indices,
                             Index *column_bound_indices, bool *is_free) {
    return catch_bad_alloc([&] {
        Index columns = 0;
        Array<Index> column_codes(A.rows + A.columns, NONE);  // 2 * column + orientation
        const auto add_column = [&](Count k) {
            const Interval interval = bounds[k];
            if (!has_column(interval, k < A.rows)) return;
            is_free[columns] = interval.bound[LOWER] < 0 && interval.bound[UPPER] > 0;
            column_bound_indices[columns] = 2 * k + get_column_orientation(interval);
            column_codes[k] = 2 * columns++ + get_column_orientation(interval);
        };
        for (Count j = 0; j < A.columns; j++) add_column(A.rows + j);
        for (Count i = 0; i < A.rows; i++) add_column(i);

        CsrWriter cone{start, index, row_bound_indices, value};
        const auto add_value = [&](Count k, double entry) {
            if (column_codes[k] != NONE)
                cone.add(column_codes[k] / 2, get_slack_sign(column_codes[k]) * entry);
        };
        const auto add_row = [&](Count i, double sign) {
            for (Index e = A.start[i]; e < A.start[i + 1]; e++)
                add_value(A.rows + A.index[e], sign * A.value[e]);
        };
        start[0] = 0;
        for (Count k = 0; k < A.rows + A.columns; k++) {
            const Interval interval = bounds[k];
            const bool is_row = k < A.rows;
            if (is_row && interval.is_range()) {
                add_row(k, 1);
                add_value(k, -1);
                cone.end_row(NONE);
            }
            for (const int bound_type : {LOWER, UPPER}) {
                if (!needs_row(interval, bound_type, is_row)) continue;
                const double sign = get_slack_sign(bound_type);
                if (column_codes[k] == NONE) add_row(k, sign);
                else add_value(k, sign);
                if (!interval.is_equality()) {
                    column_bound_indices[columns] = 2 * k + bound_type;
                    cone.add(columns++, -1);
                }
                if (interval.bound[bound_type] != 0)
                    cone.add(t, -sign * interval.bound[bound_type]);
                cone.end_row(2 * k + bound_type);
            }
        }
        return Count(cone.entries);
    });
}
