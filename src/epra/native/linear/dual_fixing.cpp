// Dual fixing: removes variables that are fixed, column singletons, or locked in at most one
// direction, and restores their values. See applications/linear/heuristics.py.
#include "linear/interval.hpp"

namespace {

constexpr int MAX_SWEEPS = 16;  // each sweep reads a long row again
constexpr double CANCELLATION_TOLERANCE = 1e-15;  // relative to the terms of a sum

class DualFixing : public NativeObject {
  public:
    DualFixing(const Csr &A, const Csr &At, Interval *bounds, bool *is_removed)
        : A(A), At(At), rows(bounds), variables(bounds + A.rows), is_removed(is_removed),
          shifts(A.rows, {{0, 0}}), is_row_pending(A.rows, true),
          is_variable_pending(A.columns, true) {
        for (int sweep = 0; sweep < MAX_SWEEPS; sweep++) {
            const size_t previous_count = order.size();
            for (Index i = 0; i < A.rows; i++) {
                if (is_row_pending[i] && rows[i].has_any_bound()) drop_redundant_bounds(i);
            }
            for (Index j = 0; j < A.columns; j++) {
                if (is_variable_pending[j] && !is_removed[j] && is_removable(j)) remove_variable(j);
            }
            if (order.size() == previous_count) break;
        }
    }

    // On entry x is 0 on the removed variables. Each gets the value nearest 0 that satisfies its
    // rows' bounds as they were at its removal.
    void restore_variables(double *x) const {
        std::vector<double> values(A.rows), magnitudes(A.rows);
        const auto add_activity = [&](Index j) {
            for (Index e = At.start[j]; x[j] != 0 && e < At.start[j + 1]; e++) {
                values[At.index[e]] += At.value[e] * x[j];
                magnitudes[At.index[e]] += std::fabs(At.value[e] * x[j]);
            }
        };
        for (Index j = 0; j < A.columns; j++) add_activity(j);
        auto requirement = requirements.rbegin();
        for (auto j = order.rbegin(); j != order.rend(); ++j) {
            double value = variables[*j].clamp(0);
            for (; requirement != requirements.rend() && requirement->variable == *j;
                 ++requirement) {
                const Index i = At.index[requirement->entry];
                const double a = At.value[requirement->entry], activity = values[i] + a * value;
                const double required = requirement->row.clamp(activity);
                if (std::fabs(required - activity) > CANCELLATION_TOLERANCE * magnitudes[i])
                    value = (required - values[i]) / a;
            }
            x[*j] = variables[*j].clamp(value);
            add_activity(*j);
        }
    }

  private:
    struct Requirement {
        Index variable, entry;
        Interval row;
    };

    const Csr A, At;
    Interval *const rows;
    const Interval *const variables;
    bool *const is_removed;
    std::vector<Interval> shifts;  // the total magnitude subtracted from each bound
    std::vector<uint8_t> is_row_pending, is_variable_pending;
    std::vector<Index> order;
    std::vector<Requirement> requirements;

    void mark_variables_pending(Index i) {
        for (Index e = A.start[i]; e < A.start[i + 1]; e++) is_variable_pending[A.index[e]] = true;
    }

    // A row bound that the variable bounds imply locks no variable.
    void drop_redundant_bounds(Index i) {
        is_row_pending[i] = false;
        for (const int bound_type : {LOWER, UPPER}) {
            if (!rows[i].has_bound(bound_type)) continue;
            double extreme_activity = 0;
            for (Index e = A.start[i]; e < A.start[i + 1] && std::isfinite(extreme_activity); e++) {
                if (!is_removed[A.index[e]])
                    extreme_activity += variables[A.index[e]].scale_bound(bound_type, A.value[e]);
            }
            const double slack =
                get_slack_sign(bound_type) * (extreme_activity - rows[i].bound[bound_type]);
            if (!(slack >= -CANCELLATION_TOLERANCE * shifts[i].bound[bound_type])) continue;
            rows[i].bound[bound_type] = -get_slack_sign(bound_type) * INFINITY;
            mark_variables_pending(i);
        }
    }

    bool is_removable(Index j) {
        is_variable_pending[j] = false;
        if (variables[j].is_equality()) return true;
        Index count = 0;
        bool is_locked[2] = {false, false};
        for (Index e = At.start[j]; e < At.start[j + 1]; e++) {
            const Interval row = rows[At.index[e]];
            count += row.has_any_bound();
            for (const int bound_type : {LOWER, UPPER})
                is_locked[bound_type ^ (At.value[e] < 0)] |= row.has_bound(bound_type);
            if (count > 1 && is_locked[LOWER] && is_locked[UPPER]) return false;
        }
        return true;
    }

    void remove_variable(Index j) {
        is_removed[j] = true;
        order.push_back(j);
        for (Index e = At.start[j]; e < At.start[j + 1]; e++) {
            const Index i = At.index[e];
            if (!rows[i].has_any_bound() || At.value[e] == 0) continue;
            if (!variables[j].is_equality()) requirements.push_back({j, e, rows[i]});
            is_row_pending[i] = true;
            for (const int bound_type : {LOWER, UPPER}) {
                if (!rows[i].has_bound(bound_type)) continue;
                const double contribution = variables[j].scale_bound(bound_type ^ 1, At.value[e]);
                double &bound = rows[i].bound[bound_type];
                bound -= contribution;
                shifts[i].bound[bound_type] += std::fabs(contribution);
                if (!std::isfinite(bound)) mark_variables_pending(i);
                else if (std::fabs(bound) <= CANCELLATION_TOLERANCE * shifts[i].bound[bound_type])
                    bound = 0;
            }
        }
    }
};

}  // namespace

// The rows' `bounds` are widened in place.
EXPORT NativeObject *epra_apply_dual_fixing(const Csr &A, const Csr &At, Interval *bounds,
                                            bool *is_removed) {
    return create_object<DualFixing>(A, At, bounds, is_removed);
}

EXPORT Count epra_undo_dual_fixing(const DualFixing &dual_fixing, double *x) {
    return catch_bad_alloc([&] { dual_fixing.restore_variables(x); });
}
