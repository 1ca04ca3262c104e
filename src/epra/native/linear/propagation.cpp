// Bound propagation that records the reason for each change. Bounds are indexed as in
// linear_system.py. Every new bound is relaxed by its rounding error, which is 0 for integers.
#include <cfloat>
#include <utility>

#include "linear/interval.hpp"

namespace {

constexpr double MIN_WEIGHT = DBL_TRUE_MIN;
constexpr double MAX_BOUND = 1e20;  // diverging bounds are not followed past this
// Bounds can converge for ever, so after MAX_SMALL_CHANGES a change must be larger.
constexpr int MAX_SMALL_CHANGES = 6;
constexpr double MIN_EARLY_IMPROVEMENT = 1e-9, MIN_LATE_IMPROVEMENT = 0.05;
// A long row waits for the short ones to converge, or each link of a chain would requeue it.
constexpr Index MAX_SHORT_ROW_LENGTH = 64;
// A value that is within this tolerance of an integer, relative to its terms, is rounded to it. So
// 0.3333333 x = 1 has the solution 3.
constexpr double INTEGER_TOLERANCE = 1e-6, MAX_INTEGER_TOLERANCE = 0.01;

// Returns the sign that turns the bound's inequality into "<=".
double get_direction(Index bound_index) { return -get_slack_sign(bound_index); }

// Returns the index of the bound of variable j that minimizes a x[j].
Index get_minimizing_bound(const Csr &A, Index j, double a) {
    return 2 * (A.rows + j) + (a > 0 ? LOWER : UPPER);
}

bool is_exact_integer(double value) {
    return std::fabs(value) < 0x1p53 && value == double(Count(value));
}

struct BoundChange {
    Index bound_index, reason;  // the variable's bound, and the row bound that implied the change
    double unrounded, value;
};

class Propagation : public NativeObject {
  public:
    std::vector<BoundChange> changes;
    Index crossed = NONE;  // the constraint whose bounds have crossed

    Propagation(const Csr &A, const Csr &At, double *bounds, const bool *is_integer)
        : A(A), At(At), bounds(bounds), is_integer(is_integer), is_queued(A.rows),
          change_counts(2 * A.columns) {
        for (Index k = 0; k < A.rows + A.columns && crossed == NONE; k++) {
            if (bounds[2 * k + LOWER] > bounds[2 * k + UPPER]) crossed = k;
        }
        for (Index i = A.rows - 1; i >= 0; i--) enqueue_row(i);
        for (Index bound_index = 2 * A.rows; is_integer && bound_index < 2 * (A.rows + A.columns);
             bound_index++) {
            const double limit = get_direction(bound_index) * bounds[bound_index];
            if (crossed == NONE) tighten_bound(bound_index, NONE, limit, std::fabs(limit));
        }
    }

    // Returns whether work remains. Sweeps alternate in direction, to follow chains both ways.
    bool run(Count max_work) {
        for (work = 0; crossed == NONE && work < max_work;) {
            if (sweep.empty()) sweep.swap(short_rows.empty() ? long_rows : short_rows);
            if (sweep.empty()) return false;
            const Index i = sweep.back();
            sweep.pop_back();
            is_queued[i] = false;
            for (const Index bound_index : {2 * i + LOWER, 2 * i + UPPER}) {
                if (std::isfinite(bounds[bound_index])) propagate_row(bound_index);
            }
        }
        return crossed == NONE;
    }

  private:
    const Csr A, At;
    double *const bounds;
    const bool *const is_integer;
    std::vector<Index> sweep, short_rows, long_rows;
    std::vector<uint8_t> is_queued, change_counts;
    Count work = 0;

    void enqueue_row(Index i) {
        if (is_queued[i]) return;
        is_queued[i] = true;
        (A.length(i) > MAX_SHORT_ROW_LENGTH ? long_rows : short_rows).push_back(i);
    }

    // The largest term is kept out of the sum, since it may be infinite or absorb the others.
    void propagate_row(Index reason) {
        const Index i = reason / 2;
        const double sign = get_direction(reason);
        double slack = sign * bounds[reason], magnitude = std::fabs(slack), largest = 0;
        Index largest_entry = NONE;
        bool has_only_integers = is_exact_integer(slack);
        work += A.length(i) + 1;
        for (Index e = A.start[i]; e < A.start[i + 1]; e++) {
            const double a = sign * A.value[e];
            if (a == 0) continue;
            const double bound = bounds[get_minimizing_bound(A, A.index[e], a)];
            has_only_integers = has_only_integers && is_exact_integer(a) &&
                                (is_exact_integer(bound) || std::isinf(bound));
            double term = a * bound;
            if (std::fabs(term) > std::fabs(largest)) {
                std::swap(term, largest);
                largest_entry = e;
            }
            if (!std::isfinite(term)) return;
            slack -= term;
            magnitude += std::fabs(term);
        }
        for (Index e = A.start[i]; e < A.start[i + 1] && crossed == NONE; e++) {
            const double a = sign * A.value[e];
            if (a == 0 || (e != largest_entry && !std::isfinite(largest))) continue;
            const Index bound_index = get_minimizing_bound(A, A.index[e], a);
            const double residual =
                e == largest_entry ? slack : slack - largest + a * bounds[bound_index];
            const double term_sum = e == largest_entry ? magnitude : magnitude + std::fabs(largest);
            const bool is_exact = has_only_integers && term_sum < 0x1p53 &&
                                  (std::fabs(a) == 1 || Count(residual) % Count(a) == 0);
            const double error = is_exact ? 0 : (A.length(i) + 4) * DBL_EPSILON * term_sum;
            tighten_bound(bound_index ^ 1, reason, (residual + error) / std::fabs(a),
                          term_sum / std::fabs(a));
        }
    }

    // `limit` is the new bound times get_direction(bound_index), and `magnitude` that of its terms.
    void tighten_bound(Index bound_index, Index reason, double limit, double magnitude) {
        const Index j = bound_index / 2 - A.rows;
        const double sign = get_direction(bound_index), unrounded = limit;
        const double old = sign * bounds[bound_index], opposite = sign * bounds[bound_index ^ 1];
        const bool is_integral = is_integer && is_integer[j];
        if (is_integral)
            limit =
                std::floor(limit + std::min(INTEGER_TOLERANCE * magnitude, MAX_INTEGER_TOLERANCE));
        if (!(limit < old && std::fabs(limit) < MAX_BOUND)) return;
        uint8_t &count = change_counts[bound_index - 2 * A.rows];
        const double scale = std::min(std::fabs(limit), limit - opposite);
        const double min_improvement =
            count < MAX_SMALL_CHANGES ? MIN_EARLY_IMPROVEMENT : MIN_LATE_IMPROVEMENT;
        if (reason != NONE && old - limit < min_improvement * scale) return;
        count += count < MAX_SMALL_CHANGES;
        bounds[bound_index] = sign * limit + 0.0;
        changes.push_back({bound_index, reason, sign * unrounded + 0.0, bounds[bound_index]});
        if (limit < opposite) crossed = bound_index / 2;
        work += At.length(j);
        for (Index e = At.start[j]; e < At.start[j + 1]; e++) {
            const Index row_bound = 2 * At.index[e] + (sign * At.value[e] > 0 ? LOWER : UPPER);
            if (std::isfinite(bounds[row_bound])) enqueue_row(At.index[e]);
        }
    }
};

}  // namespace

// `bounds` are tightened in place. `is_integer` may be null.
EXPORT NativeObject *epra_create_propagation(const Csr &A, const Csr &At, double *bounds,
                                             const bool *is_integer) {
    return create_object<Propagation>(A, At, bounds, is_integer);
}

// Returns 1 if work remains. `state` receives the change count, and the crossed constraint or -1.
EXPORT Count epra_advance_propagation(Propagation &propagation, Count max_work, Count *state) {
    return catch_bad_alloc([&] {
        const bool has_more = propagation.run(max_work);
        state[0] = propagation.changes.size();
        state[1] = propagation.crossed;
        return Count(has_more);
    });
}

EXPORT void epra_get_propagation_steps(const Propagation &propagation, Index *bound_indices,
                                       Index *reasons, double *unrounded, double *values) {
    for (const BoundChange &change : propagation.changes) {
        *bound_indices++ = change.bound_index;
        *reasons++ = change.reason;
        *unrounded++ = change.unrounded;
        *values++ = change.value;
    }
}

// Undoes the changes in reverse order, and transfers the weight of each derived bound to the row
// and the bounds that implied it. The changes with one reason are undone together, so a long row is
// read once for all. A weight stays on the original bound if `slack_budget` covers weight × gain.
EXPORT Count epra_trace_propagation(const Csr &A, Count change_count, const Index *bound_indices,
                                    const Index *reasons, const double *gains, double slack_budget,
                                    double *weights, bool *is_used) {
    return catch_bad_alloc([&] {
        std::vector<double> undone(2 * (A.rows + A.columns)), retained(undone.size());
        for (Count end = change_count, begin = change_count; end > 0; end = begin) {
            const Index reason = reasons[end - 1];
            bool has_weight = false;
            for (; begin > 0 && reasons[begin - 1] == reason; begin--) {
                const Index bound_index = bound_indices[begin - 1];
                if (const double loss = weights[bound_index] * gains[begin - 1];
                    loss < slack_budget) {
                    slack_budget -= loss;
                    retained[bound_index] += std::exchange(weights[bound_index], 0);
                }
                is_used[begin - 1] = weights[bound_index] > 0;
                has_weight |= weights[bound_index] > 0;
                if (reason != NONE) std::swap(undone[bound_index], weights[bound_index]);
            }
            if (reason == NONE || !has_weight) continue;
            // A bound gets the multipliers of all entries but its own: prefix sum, suffix sum.
            const Index first = A.start[reason / 2], length = A.length(reason / 2);
            for (const bool is_backward : {false, true}) {
                double multiplier = 0;
                for (Index k = 0; k < length; k++) {
                    const Index e = first + (is_backward ? length - 1 - k : k);
                    const double a = get_direction(reason) * A.value[e];
                    if (a == 0) continue;
                    const Index bound_index = get_minimizing_bound(A, A.index[e], a);
                    // A weight that underflows along a chain must still mark its bound as used.
                    if (multiplier > 0)
                        weights[bound_index] += std::max(multiplier * std::fabs(a), MIN_WEIGHT);
                    if (undone[bound_index ^ 1] > 0)
                        multiplier += std::max(undone[bound_index ^ 1] / std::fabs(a), MIN_WEIGHT);
                }
                if (is_backward) weights[reason] += multiplier;
            }
            for (Count change = begin; change < end; change++) undone[bound_indices[change]] = 0;
        }
        for (size_t bound_index = 0; bound_index < retained.size(); bound_index++)
            weights[bound_index] += retained[bound_index];
    });
}
