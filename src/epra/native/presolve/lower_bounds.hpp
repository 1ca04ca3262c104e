// Propagates lower bounds from row to row, until they make some row forcing.
//
// Bounds are in units of the longest column, t. If x is the only other entry of its sign in a row,
// the bounds of the rest imply one of x. If the bounds in a row sum w x = T t add up to T, then
// that row, minus those that implied the bounds, has entries of one sign only. So their columns are
// in N. Removing those columns may then give new bounds, as one time period does for the next.
#pragma once
#include "presolve/dynamic_matrix.hpp"
#include "presolve/postsolve_stack.hpp"

class LowerBoundPropagation {
  public:
    LowerBoundPropagation(DynamicMatrix &A, PostsolveStack &stack,
                          const Array<Multiplicity> &multiplicities)
        : A(A), stack(stack), multiplicities(multiplicities) {}

    void run() {
        if (!find_t_column()) return;
        for (Index i = 0; i < Index(rows.size()); i++) try_add_source(i);
        while (!sources.empty() && A.remaining_work > 0) {
            propagate_bounds();
            combine_rows();
            if (forced.empty() || !is_in_range()) return;
            remove_forced_columns();
        }
    }

  private:
    static constexpr Index MIN_T_LENGTH = 3;  // skips the search on incidence matrices
    static constexpr double MAX_ROUNDINGS = 500;  // of a row's terms

    struct Row {
        double min_activity = 0;  // of the resolved columns, at their bounds
        double error = 0;  // in roundings
        Index bounded = NONE;  // the column whose bound it implies
        Index pending_count = 0;
    };
    struct Bound {
        double value = 0;
        double error = 0;
        double entry = 0;  // in the row that implied the bound
        double combined = 0;  // the column's entry in the combination of rows
        Index row = NONE;
        Index pending_count = 0;  // never reaches 0 on a cycle of rows
    };
    DynamicMatrix &A;
    PostsolveStack &stack;
    const Array<Multiplicity> &multiplicities;
    Index t_column = NONE;
    Array<Entry> t_entries;
    Array<Row> rows;
    Array<Bound> bounds;
    Array<Index> sources;  // rows that imply a bound
    Array<Index> ready;  // sources whose other columns are resolved
    Array<Index> affected;  // the other rows that have a column with a positive bound
    Array<Index> resolved;  // columns with an implied bound, in topological order
    Array<Index> forced;
    std::vector<Term> combination;

    template <class Visit> void scan_entries(Axis axis, Index vector, Visit visit) {
        A.remaining_work -= A.length(axis, vector);
        A.for_each_entry(axis, vector, visit);
    }

    bool find_t_column() {
        Index longest = MIN_T_LENGTH - 1;
        for (Index j = 0; j < Index(A.vectors[COLUMN].size()); j++) {
            if (A.length(COLUMN, j) <= longest || A.vectors[COLUMN][j].is_free) continue;
            t_column = j;
            longest = A.length(COLUMN, j);
        }
        if (t_column == NONE) return false;
        t_entries.assign(A.signs.size(), Entry{});
        rows.resize(A.signs.size());
        scan_entries(COLUMN, t_column, [&](Entry entry) { t_entries[entry.minor] = entry; });
        return true;
    }

    double get_residual(Index i) const { return t_entries[i].value + rows[i].min_activity; }

    double estimate_error(Index i) const {
        const double residual_error = std::fabs(get_residual(i)) * !fits_float(get_residual(i));
        return residual_error + std::fabs(t_entries[i].value) * t_entries[i].roundings +
               rows[i].error;
    }

    bool is_tight(Index i) const {
        return std::fabs(get_residual(i)) <= UNIT_ROUNDOFF * estimate_error(i) &&
               estimate_error(i) <= MAX_ROUNDINGS * std::fabs(t_entries[i].value);
    }

    SignCounts get_signs_without_t(Index i) const {
        SignCounts signs = A.signs[i];
        signs.count_entry(t_column, false, t_entries[i].value, -1);
        return signs;
    }

    void try_add_source(Index i) {
        if (A.length(ROW, i) < 2 || rows[i].bounded != NONE) return;
        const SignCounts signs = get_signs_without_t(i);
        int kind = t_entries[i].value > 0;  // opposite to t, if there is a choice
        if (signs.count[kind] != 1) kind = 1 - kind;
        if (signs.count[kind] != 1 || signs.count[SignCounts::FREE]) return;
        rows[i].bounded = signs.column_xor[kind];
        sources.push_back(i);
    }

    void propagate_bounds() {
        bounds.resize(A.vectors[COLUMN].size());
        for (Index i : sources) bounds[rows[i].bounded].pending_count++;
        for (Index i : sources) {
            scan_entries(ROW, i, [&](Entry entry) {
                const Index j = entry.minor;
                rows[i].pending_count += j != rows[i].bounded && bounds[j].pending_count > 0;
            });
            if (!rows[i].pending_count) ready.push_back(i);
        }
        while (!ready.empty()) {
            const Index i = ready.back();
            ready.pop_back();
            derive_bound(i);
        }
    }

    void derive_bound(Index i) {
        const Index j = rows[i].bounded;
        const DynamicMatrix::EntryLookup pivot = A.find_entry(i, j);
        const double value = is_tight(i) ? 0 : -get_residual(i) / pivot.value;
        const double roundings = estimate_error(i) / std::fabs(pivot.value) +
                                 value * (pivot.roundings + !fits_float(value));
        const bool is_better = bounds[j].row == NONE || value > bounds[j].value;
        if (is_better && (is_tight(i) || value > UNIT_ROUNDOFF * roundings))
            bounds[j] = {value, roundings, pivot.value, 0, i, bounds[j].pending_count};
        if (--bounds[j].pending_count == 0) resolve_column(j);
    }

    void resolve_column(Index j) {
        const Bound &bound = bounds[j];
        if (bound.row != NONE) resolved.push_back(j);
        scan_entries(COLUMN, j, [&](Entry entry) {
            Row &row = rows[entry.minor];
            if (row.bounded == j) return;
            if (row.bounded != NONE && --row.pending_count == 0) ready.push_back(entry.minor);
            if (bound.value == 0) return;
            if (row.bounded == NONE && row.min_activity == 0) affected.push_back(entry.minor);
            const double term = entry.value * bound.value;
            row.min_activity += term;
            row.error += std::fabs(entry.value) * bound.error;
            row.error += std::fabs(term) * (entry.roundings + !fits_float(term));
            row.error += std::fabs(row.min_activity) * !fits_float(row.min_activity);
        });
    }

    bool is_forcing(Index i) const {
        const double t_coefficient = t_entries[i].value;
        const SignCounts signs = get_signs_without_t(i);
        if (t_coefficient == 0 || signs.count[t_coefficient < 0] || signs.count[SignCounts::FREE])
            return false;
        return is_tight(i);
    }

    // A column is cancelled by the row that implied its bound. If the bound is 0, the column is in
    // N, and half of its entry is kept.
    void combine_rows() {
        for (Index i : affected)
            if (is_forcing(i)) add_row(i, t_entries[i].value < 0 ? 1 : -1);
        for (auto j = resolved.rbegin(); j != resolved.rend(); ++j) {
            const Bound &bound = bounds[*j];
            const double fraction = bound.value > 0 ? 1 : 0.5;
            if (bound.combined > 0) add_row(bound.row, -fraction * bound.combined / bound.entry);
        }
    }

    void add_row(Index i, double multiplier) {
        combination.push_back({i, 0, multiplier});
        scan_entries(ROW, i, [&](Entry entry) {
            if (entry.minor == t_column) return;
            Bound &bound = bounds[entry.minor];
            const bool is_at_zero = bound.value == 0 || bound.pending_count > 0;
            if (is_at_zero && bound.combined == 0) forced.push_back(entry.minor);
            bound.combined += multiplier * entry.value;
        });
    }

    bool is_in_range() const {
        bool is_valid = true;
        for (const Term &term : combination) is_valid &= is_moderate(term.value);
        for (Index j : forced) is_valid &= is_moderate(bounds[j].combined);
        return is_valid;
    }

    // The rows of the removed columns are the next sources.
    void remove_forced_columns() {
        stack.terms.insert(stack.terms.end(), combination.begin(), combination.end());
        stack.reductions.push_back(
            {Reduction::COMBINATION, NONE, NONE, 0, Index(combination.size()), 0, 0});
        stack.forcing_row_count++;
        const size_t first_term = stack.terms.size();
        for (Index j : forced) {
            scan_entries(COLUMN, j, [&](Entry entry) {
                stack.terms.push_back({entry.minor, 0, entry.value});
            });
            stack.reductions.push_back({Reduction::COMBINED_COLUMN, NONE, j, 0, A.length(COLUMN, j),
                                        multiplicities[j].in_series, bounds[j].combined});
            A.remove(COLUMN, j);
        }
        clear_bounds();
        for (size_t k = first_term; k < stack.terms.size(); k++)
            try_add_source(stack.terms[k].index);
    }

    void clear_bounds() {
        for (Index i : sources) {
            bounds[rows[i].bounded] = {};
            rows[i] = {};
        }
        for (Index i : affected) rows[i] = {};
        for (Array<Index> *list : {&sources, &affected, &resolved, &forced}) list->clear();
        combination.clear();
    }
};
