// Drops implied bounds. A bound is a row x + z = u t, where z is a column singleton and the column
// t is common to all bounds.
//
// If another row is sum w x = T t, with every w > 0, then w z = (w u - T) t + its other terms. With
// w u >= T, z is a nonnegative combination of other columns, and is removed with its row.
#pragma once
#include "presolve/dynamic_matrix.hpp"
#include "presolve/postsolve_stack.hpp"

class ImpliedBounds {
  public:
    ImpliedBounds(DynamicMatrix &A, PostsolveStack &stack, Array<Multiplicity> &multiplicities)
        : A(A), stack(stack), multiplicities(multiplicities) {}

    void drop_all() {
        if (!find_t_column()) return;
        Array<Index> sum_rows;
        for (Index i = 0; i < Index(A.signs.size()); i++)
            if (find_opposite_column(i) == t_column && !try_add_bound(i)) sum_rows.push_back(i);
        Count implied_count = 0;
        for (Index i : sum_rows)
            for_each_implied(read_row(i), [&](Bound &bound, const Entry &, double) {
                if (bound.implied_by != NONE) return;
                bound.implied_by = i;
                implied_count++;
            });
        if (!implied_count || implied_count < MIN_IMPLIED_FRACTION * bounds.size()) return;
        for (Index i : sum_rows) drop_implied_by(i);
    }

  private:
    // If fewer of the bounds are dropped, the solver takes more, hardly cheaper, iterations.
    static constexpr double MIN_IMPLIED_FRACTION = 0.95;
    static constexpr double MIN_RELATIVE_EXCESS = 1e-6;  // (w u - T) / T, unless it is roundoff

    struct Bound {
        Index row;
        Index slack;
        double x_coefficient;
        double slack_coefficient;
        double upper;
        Index implied_by = NONE;
    };
    DynamicMatrix &A;
    PostsolveStack &stack;
    Array<Multiplicity> &multiplicities;
    Index t_column = NONE;
    Array<Bound> bounds;
    Array<Index> bound_of;  // by column, its index in `bounds`
    std::vector<Entry> terms;  // of the row last read, excluding t

    // Returns the column whose sign is opposite to all others (at least two) in row i, or NONE.
    Index find_opposite_column(Index i) const {
        const SignCounts &signs = A.signs[i];
        const int kind = signs.count[SignCounts::NEGATIVE] == 1;
        if (A.length(ROW, i) < 3 || signs.count[SignCounts::FREE] || signs.count[kind] != 1)
            return NONE;
        return signs.column_xor[kind];
    }

    bool find_t_column() {
        Array<Index> row_counts(A.vectors[COLUMN].size());
        for (Index i = 0; i < Index(A.signs.size()); i++) {
            const Index j = find_opposite_column(i);
            if (j == NONE || A.length(ROW, i) != 3) continue;
            row_counts[j]++;
            if (t_column == NONE || row_counts[j] > row_counts[t_column]) t_column = j;
        }
        if (t_column == NONE) return false;
        bounds.reserve(row_counts[t_column]);
        bound_of = std::move(row_counts);
        std::fill(bound_of.begin(), bound_of.end(), NONE);
        return true;
    }

    // Returns the entry of t in row i, and reads the other entries into `terms`.
    double read_row(Index i) { return A.read_entries_except(ROW, i, t_column, terms).value; }

    bool try_add_bound(Index i) {
        if (A.length(ROW, i) != 3) return false;
        const double t_coefficient = read_row(i);
        const bool is_slack_last = A.length(COLUMN, terms[1].minor) == 1;
        const Entry &x = terms[!is_slack_last];
        const Entry &slack = terms[is_slack_last];
        if (A.length(COLUMN, slack.minor) != 1 || bound_of[x.minor] != NONE) return false;
        bound_of[x.minor] = Index(bounds.size());
        bounds.push_back({i, slack.minor, x.value, slack.value, -t_coefficient / x.value});
        return true;
    }

    // Calls visit(bound, term, w u - T) for each bound that the row last read implies.
    template <class Visit> void for_each_implied(double t_coefficient, Visit visit) {
        const double total = std::fabs(t_coefficient);
        for (const Entry &term : terms) {
            if (bound_of[term.minor] == NONE) continue;
            Bound &bound = bounds[bound_of[term.minor]];
            const double excess = std::fabs(term.value) * bound.upper - total;
            if (std::fabs(excess) <= 4 * UNIT_ROUNDOFF * total) visit(bound, term, 0);
            else if (excess > MIN_RELATIVE_EXCESS * total && std::isfinite(excess))
                visit(bound, term, excess);
        }
    }

    // Returns the fraction of column j's s that postsolve gives to the slacks, if all are in N.
    float allocate_slack_fraction(Index j) { return 1 / ++multiplicities[j].in_series; }

    void drop_implied_by(Index i) {
        const double t_coefficient = read_row(i);
        Index count = 0;
        for_each_implied(t_coefficient, [&](const Bound &bound, const Entry &term, double excess) {
            if (bound.implied_by != i) return;
            const double weight = std::fabs(term.value);
            const double multiplier = weight / bound.x_coefficient;
            stack.bounds.push_back({bound.row, term.minor, bound.slack, multiplier, weight,
                                    multiplier * bound.slack_coefficient, excess});
            A.remove(COLUMN, bound.slack);
            A.remove(ROW, bound.row);
            count++;
        });
        if (!count) return;
        for (const Entry &term : terms)
            stack.terms.push_back(
                {term.minor, allocate_slack_fraction(term.minor), std::fabs(term.value)});
        stack.terms.push_back({i, 0, t_coefficient < 0 ? 1.0 : -1.0});
        stack.reductions.push_back({Reduction::IMPLIED_BOUNDS, count, t_column, Index(terms.size()),
                                    1, allocate_slack_fraction(t_column),
                                    std::fabs(t_coefficient)});
    }
};
