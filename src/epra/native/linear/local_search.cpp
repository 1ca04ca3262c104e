// Weighted tabu search that repairs one violated row per move. See
// applications/linear/heuristics.py.
#include "linear/interval.hpp"

namespace {

constexpr int ROW_SAMPLE_SIZE = 3;  // of the violated rows; the most violated of them is repaired
constexpr Index MAX_CANDIDATES = 300;  // variables of a long row, from a random offset
constexpr Count MIN_TABU_TENURE = 3, TABU_TENURE_RANGE = 5;  // moves before a variable may reverse
constexpr double WEIGHT_GROWTH = 1.3, MAX_WEIGHT = 1e12;
constexpr double RELATIVE_TOLERANCE = 1e-14;  // to a row's terms

class LocalSearch {
  public:
    LocalSearch(const Csr &A, const Csr &At, const Interval *bounds, double *x, double *weights,
                uint64_t seed)
        : A(A), At(At), variables(bounds + A.rows), x(x), weights(weights), state(mix_bits(seed)),
          rows(A.rows), row_states(A.rows), last_moves(A.columns) {
        for (Index i = 0; i < A.rows; i++) rows[i].bounds = bounds[i];
    }

    // Returns the minimum number of violated rows that was reached. It is 0 only if recomputed
    // activities confirm it.
    Count run(Count max_work) {
        size_t min_violated_count = A.rows;
        for (recompute_activities(); !violated.empty() && work < max_work; move_count++) {
            min_violated_count = std::min(min_violated_count, violated.size());
            repair_row(select_row());
            if (violated.empty()) recompute_activities();
        }
        return std::min(min_violated_count, violated.size());
    }

  private:
    struct Row {
        Interval bounds;
        double value, penalty;  // the penalty is per unit of violation
        double compute_violation(double activity) const {
            return std::fabs(bounds.clamp(activity) - activity);
        }
    };
    struct RowState {
        double magnitude, inverse_norm;  // of the row's terms, and of its coefficients
        Index position = NONE;  // in `violated`
    };
    struct LastMove {
        Count move = -MIN_TABU_TENURE - TABU_TENURE_RANGE;
        double shift = 0;
    };

    const Csr A, At;
    const Interval *const variables;
    double *const x, *const weights;
    uint64_t state;
    Array<Row> rows;
    Array<RowState> row_states;
    Array<LastMove> last_moves;
    std::vector<Index> violated;
    Count work = 0, move_count = 0;

    Count draw_below(uint64_t count) { return (mix_bits(state++) >> 32) * count >> 32; }

    void recompute_activities() {
        work += A.nonzeros() / 4;
        for (Index i = 0; i < A.rows; i++) {
            double value = 0, magnitude = 0, squares = 0;
            for (Index e = A.start[i]; e < A.start[i + 1]; e++) {
                value += A.value[e] * x[A.index[e]];
                magnitude += std::fabs(A.value[e] * x[A.index[e]]);
                squares += A.value[e] * A.value[e];
            }
            row_states[i].magnitude = magnitude;
            row_states[i].inverse_norm = 1 / std::sqrt(squares);
            rows[i].value = value;
            rows[i].penalty = weights[i] * row_states[i].inverse_norm;
            update_violated(i);
        }
    }

    void update_violated(Index i) {
        const bool is_violated =
            rows[i].compute_violation(rows[i].value) > RELATIVE_TOLERANCE * row_states[i].magnitude;
        Index &position = row_states[i].position;
        if (is_violated && position == NONE) {
            position = violated.size();
            violated.push_back(i);
        } else if (!is_violated && position != NONE) {
            row_states[violated.back()].position = position;
            violated[position] = violated.back();
            violated.pop_back();
            position = NONE;
        }
    }

    Index select_row() {
        const auto get_distance = [&](Index i) {
            return rows[i].compute_violation(rows[i].value) * row_states[i].inverse_norm;
        };
        Index worst = violated[draw_below(violated.size())];
        for (int k = 1; k < ROW_SAMPLE_SIZE; k++) {
            const Index other = violated[draw_below(violated.size())];
            if (get_distance(other) > get_distance(worst)) worst = other;
        }
        return worst;
    }

    // Returns the increase of the weighted violations if x[j] moves by `shift`.
    double compute_penalty_change(Index j, double shift) {
        double total = 0;
        work += At.length(j);
        for (Index e = At.start[j]; e < At.start[j + 1]; e++) {
            const Row &row = rows[At.index[e]];
            total += row.penalty * (row.compute_violation(row.value + shift * At.value[e]) -
                                    row.compute_violation(row.value));
        }
        return total;
    }

    void repair_row(Index i) {
        const double deficit = rows[i].bounds.clamp(rows[i].value) - rows[i].value;
        const Index length = A.length(i);
        Index best = NONE, e = A.start[i] + draw_below(length);
        double min_rate = INFINITY, best_value = 0;
        work += 10;
        for (Index k = 0, tried = 0; k < length && tried < MAX_CANDIDATES; k++, work++) {
            if (++e == A.start[i + 1]) e = A.start[i];
            const Index j = A.index[e];
            const double exact = x[j] + deficit / A.value[e];
            const bool is_zero = std::fabs(exact) <= RELATIVE_TOLERANCE * std::fabs(x[j]);
            const double value = variables[j].clamp(is_zero ? 0 : exact), shift = value - x[j];
            const double gain = std::fabs(shift * A.value[e]);
            if (!(gain > RELATIVE_TOLERANCE * std::fabs(deficit))) continue;
            const bool is_reversal = shift * last_moves[j].shift < 0;
            if (is_reversal &&
                move_count - last_moves[j].move < MIN_TABU_TENURE + draw_below(TABU_TENURE_RANGE))
                continue;
            tried++;
            const double rate = compute_penalty_change(j, shift) / gain;
            if (!(rate < min_rate)) continue;
            min_rate = rate;
            best = j;
            best_value = value;
        }
        if (min_rate >= 0) {
            weights[i] = std::min(WEIGHT_GROWTH * weights[i] + 1, MAX_WEIGHT);
            rows[i].penalty = weights[i] * row_states[i].inverse_norm;
        }
        if (best != NONE) apply_move(best, best_value);
    }

    void apply_move(Index j, double value) {
        const double shift = value - x[j];
        x[j] = value;
        last_moves[j] = {move_count, shift};
        work += At.length(j);
        for (Index e = At.start[j]; e < At.start[j + 1]; e++) {
            const Index i = At.index[e];
            rows[i].value += shift * At.value[e];
            row_states[i].magnitude =
                std::max(row_states[i].magnitude, std::fabs(shift * At.value[e]));
            update_violated(i);
        }
    }
};

}  // namespace

// x must lie within its bounds. x and the row `weights` are updated in place, for resuming.
EXPORT Count epra_run_local_search(const Csr &A, const Csr &At, const Interval *bounds, double *x,
                                   double *weights, Count seed, Count max_work) {
    return catch_bad_alloc(
        [&] { return LocalSearch(A, At, bounds, x, weights, seed).run(max_work); });
}
