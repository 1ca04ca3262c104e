// Undoes presolve's reductions on x, y and s, in reverse order.
//
// Margins are divided by counts, never halved, so a chain of k reductions costs 1/k and not 2^-k.
#pragma once
#include "presolve/postsolve_stack.hpp"
#include "support/double_double.hpp"

class Postsolve {
  public:
    // On entry x, y and s = A'y solve the reduced problem, and are 0 on what presolve removed.
    Postsolve(const PostsolveStack &stack, Count columns, double *x_inout, double *y, double *s,
              double tolerance)
        : x(x_inout, x_inout + columns), y(y), s(s), tolerance(tolerance),
          forced_margin(std::min(0.25, 2.0 / std::max<Count>(stack.forcing_row_count, 1))) {
        bounds_end = stack.bounds.end();
        auto end = stack.terms.end();
        for (auto reduction = stack.reductions.rbegin(); reduction != stack.reductions.rend();
             ++reduction) {
            column = {end - reduction->column_terms, end};
            row = {column.first - reduction->row_terms, column.first};
            end = row.first;
            undo(*reduction);
        }
        for (Count j = 0; j < columns; j++) x_inout[j] = double(x[j]);
    }

  private:
    static constexpr double MIN_RELATIVE_VALUE = 1e-6;  // of a net flow, to survive its rounding

    struct Terms {
        Array<Term>::const_iterator first, last;
        auto begin() const { return first; }
        auto end() const { return last; }
    } row, column;
    // In double-double, or the rounding error of a long merged row would fall on a short row.
    Array<DoubleDouble> x;
    double *y;
    double *s;
    double tolerance;
    double forced_margin;
    Array<std::pair<const Reduction *, double>> forced;
    double combination_multiplier = 0;  // of the combination of rows that is being undone
    Array<DroppedBound>::const_iterator bounds_end;  // of those not yet undone
    std::vector<DroppedBound> tight;

    void undo(const Reduction &reduction) {
        switch (reduction.rule) {
        case Reduction::ZERO_COLUMN: x[reduction.column] = reduction.weight; break;
        case Reduction::FORCED_COLUMN: undo_forced(reduction); break;
        case Reduction::COMBINATION: undo_combination(); break;
        case Reduction::COMBINED_COLUMN: raise_multiplier(reduction, combination_multiplier); break;
        case Reduction::FREE_PIVOT:
        case Reduction::IMPLIED_PIVOT: undo_pivot(reduction); break;
        case Reduction::PARALLEL: undo_parallel(reduction); break;
        case Reduction::OPPOSITE: undo_opposite(reduction); break;
        case Reduction::UNLOCKED: undo_unlocked(reduction); break;
        case Reduction::IMPLIED_BOUNDS: undo_bounds(reduction); break;
        }
    }

    std::pair<double, double> sum_column() const {
        double sum = 0;
        double magnitude = 0;
        for (const Term &term : column) {
            sum += term.value * y[term.index];
            magnitude += std::fabs(term.value * y[term.index]);
        }
        return {sum, magnitude};
    }

    // Raises a forcing row's `multiplier` until it dominates the other terms of the column.
    void raise_multiplier(const Reduction &reduction, double &multiplier) {
        const auto [sum, magnitude] = sum_column();
        const double required =
            std::fabs(reduction.weight * reduction.value) + forced_margin * magnitude;
        if (sum + reduction.value * multiplier < required)
            multiplier = (required - sum) / reduction.value;
        forced.emplace_back(&reduction, sum);
    }

    void set_forced_slacks(double multiplier) {
        for (const auto &[forcing, remainder] : forced)
            s[forcing->column] = remainder + forcing->value * multiplier;
        forced.clear();
    }

    // The first column that the row forced is undone last, and is marked by a negative weight.
    void undo_forced(const Reduction &reduction) {
        raise_multiplier(reduction, y[reduction.index]);
        if (reduction.weight < 0) set_forced_slacks(y[reduction.index]);
    }

    void undo_combination() {
        set_forced_slacks(combination_multiplier);
        for (const Term &term : column) y[term.index] += combination_multiplier * term.value;
        combination_multiplier = 0;
    }

    void undo_pivot(const Reduction &reduction) {
        DoubleDouble total = 0;
        double term_magnitude = 0;
        for (const Term &term : row) {
            total -= x[term.index] * term.value;
            term_magnitude += std::fabs(x[term.index].high * term.value);
        }
        x[reduction.column] =
            std::fabs(total.high) <= tolerance * term_magnitude ? 0 : total / reduction.value;
        const auto [sum, magnitude] = sum_column();
        y[reduction.index] = std::fabs(sum) <= tolerance * magnitude ? 0 : -sum / reduction.value;
        if (reduction.rule == Reduction::IMPLIED_PIVOT && term_magnitude == 0)
            distribute_slack(reduction);
    }

    // The whole row is in N, so the pivot column takes a fraction of the other columns' s.
    void distribute_slack(const Reduction &reduction) {
        double shift = INFINITY;
        for (const Term &term : row)
            shift = std::min(shift, s[term.index] * term.fraction / std::fabs(term.value));
        for (const Term &term : row) s[term.index] -= shift * std::fabs(term.value);
        s[reduction.column] = shift * std::fabs(reduction.value);
        y[reduction.index] += std::copysign(shift, reduction.value);
    }

    // `row` sums to `value` times t, and is the row of A in `column` with that sign. A slack near 0
    // is computed from that row, where nothing cancels.
    void undo_bounds(const Reduction &reduction) {
        constexpr double MIN_RELATIVE_SLACK = 1e-4;  // of its bound, to use its own row
        const DoubleDouble t = x[reduction.column];
        DoubleDouble total = 0;
        Count positive_count = 0;
        for (const Term &term : row) {
            total += x[term.index] * term.value;
            positive_count += x[term.index].high != 0;
        }
        tight.clear();
        for (Index k = 0; k < reduction.index; k++) {
            const DroppedBound &bound = *--bounds_end;
            const DoubleDouble bound_term = x[bound.column] * bound.column_coefficient;
            const DoubleDouble upper = t * (reduction.value + bound.excess);
            DoubleDouble remainder = upper - bound_term;
            if (remainder.high <= MIN_RELATIVE_SLACK * upper.high) {
                remainder = t * bound.excess;
                if (positive_count > (bound_term.high != 0)) remainder += total - bound_term;
            }
            x[bound.slack] = remainder / bound.slack_coefficient;
            if (remainder.high == 0) tight.push_back(bound);
        }
        if (!tight.empty()) distribute_to_tight_bounds(reduction);
    }

    // The slacks that are in N get their s from the other columns of the row, which are in N too.
    void distribute_to_tight_bounds(const Reduction &reduction) {
        double excess = 0;
        for (const DroppedBound &bound : tight) excess += bound.excess;
        const double count = double(tight.size());
        double shift = excess > 0 ? s[reduction.column] * reduction.weight / excess : INFINITY;
        for (const Term &term : row)
            if (x[term.index].high == 0)
                shift = std::min(shift, s[term.index] * term.fraction / (count * term.value));
        for (const Term &term : row) s[term.index] -= count * shift * term.value;
        for (const Term &term : column) y[term.index] -= count * shift * term.value;
        s[reduction.column] -= shift * excess;
        for (const DroppedBound &bound : tight) {
            y[bound.row] = shift * bound.multiplier;
            s[bound.column] += shift * bound.column_coefficient;
            s[bound.slack] = shift * bound.slack_coefficient;
        }
    }

    // The column was `value` > 0 times the kept one.
    void undo_parallel(const Reduction &reduction) {
        x[reduction.column] = x[reduction.index] * reduction.weight / reduction.value;
        x[reduction.index] -= x[reduction.column] * reduction.value;
        s[reduction.column] = s[reduction.index] * reduction.value;
    }

    // The column grows until each of its slacks, which presolve made free, is clearly positive.
    void undo_unlocked(const Reduction &reduction) {
        double growth = reduction.weight;
        for (const Term &slack : column) {
            const double net = x[slack.index].high;
            const double required = std::max<double>(slack.fraction, -MIN_RELATIVE_VALUE * net);
            growth = std::max(growth, (required - net) / slack.value);
        }
        x[reduction.column] = growth * reduction.value;
        for (const Term &slack : column) x[slack.index] += DoubleDouble(growth) * slack.value;
    }

    // The kept column was free, or became so: both can grow together, and so are in B.
    void undo_opposite(const Reduction &reduction) {
        const DoubleDouble net = x[reduction.index];
        const double offset =
            std::max<double>(reduction.weight, MIN_RELATIVE_VALUE * std::fabs(net.high));
        x[reduction.column] =
            (reduction.value < 0 && net.high < 0 ? DoubleDouble(offset) - net : offset) /
            std::fabs(reduction.value);
        x[reduction.index] -= x[reduction.column] * reduction.value;
    }
};
