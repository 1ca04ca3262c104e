// Presolve's rules, run to a fixed point. Each is a row elimination or an argument from signs.
#pragma once
#include "presolve/duplicates.hpp"
#include "presolve/elimination.hpp"
#include "presolve/implied_bounds.hpp"
#include "presolve/lower_bounds.hpp"
#include "presolve/unlocked_columns.hpp"

class PresolveRules {
  public:
    DynamicMatrix A;

    PresolveRules(const Csr &matrix, const Csr &transpose, const bool *is_free,
                  PostsolveStack &stack)
        : A(matrix, transpose, is_free), stack(stack), multiplicities(matrix.columns),
          elimination(A), unlocked(A, stack, multiplicities), duplicates{{A, ROW}, {A, COLUMN}} {
        stack.reductions.reserve(matrix.columns);
        stack.terms.reserve(estimate_capacity(matrix));
        LowerBoundPropagation(A, stack, multiplicities)
            .run();  // first, before eliminations combine rows
    }

    // Processes up to `max_visits` rows and columns. Returns true at the fixed point.
    bool advance(Count max_visits) {
        for (; max_visits > 0; max_visits--) {
            if (!A.changed[COLUMN].empty()) process_column(pop_index(A.changed[COLUMN]));
            else if (!A.changed[ROW].empty()) process_row(pop_index(A.changed[ROW]));
            else if (swept[ROW] < A.vectors[ROW].size()) process_row(advance_sweep(ROW));
            else if (swept[COLUMN] < A.vectors[COLUMN].size())
                process_column(advance_sweep(COLUMN));
            else if (!unhashed[COLUMN].empty()) remove_if_duplicate(COLUMN, pop_unhashed(COLUMN));
            else if (!unhashed[ROW].empty()) remove_if_duplicate(ROW, pop_unhashed(ROW));
            else if (unlocked.has_candidates()) unlocked.remove_next_candidate();
            else if (!has_checked_bounds) drop_implied_bounds();
            else return true;
        }
        return false;
    }

  private:
    static constexpr Index MAX_SHORT_LENGTH = 8;  // cheap to process after every change
    static constexpr Index PREFETCH_DISTANCE = 6;  // vectors per cache-miss latency
    static constexpr double PIVOT_THRESHOLD = 0.01;  // of a free column's largest entry

    PostsolveStack &stack;
    Array<Multiplicity> multiplicities;
    Elimination elimination;
    UnlockedColumns unlocked;
    DuplicateFinder duplicates[2];
    size_t swept[2] = {};
    Array<Index> unhashed[2];
    std::vector<Entry> forced;
    bool has_checked_bounds = false;

    static Index pop_index(Array<Index> &stack) {
        const Index top = stack.back();
        stack.pop_back();
        return top;
    }

    // Returns the next vector of the initial sweep, and prefetches those after it.
    Index advance_sweep(Axis axis) {
        const Index vector = Index(swept[axis]++);
        if (vector + 2 * PREFETCH_DISTANCE >= Count(A.vectors[axis].size())) return vector;
        if (axis == ROW) {
            for_each_in_pivot_row(vector + 2 * PREFETCH_DISTANCE, [&](Index j) {
                __builtin_prefetch(&A.vectors[COLUMN][j]);
                __builtin_prefetch(&multiplicities[j]);
            });
            for_each_in_pivot_row(vector + PREFETCH_DISTANCE,
                                  [&](Index j) { A.prefetch(COLUMN, j); });
        } else if (A.length(COLUMN, vector + PREFETCH_DISTANCE) <= MAX_SHORT_LENGTH) {
            duplicates[COLUMN].prefetch(vector + PREFETCH_DISTANCE);
        }
        return vector;
    }

    // Visits the columns of row i, if it is short and its signs allow a pivot.
    template <class Visit> void for_each_in_pivot_row(Index i, Visit visit) {
        const SignCounts &signs = A.signs[i];
        if (A.length(ROW, i) > MAX_SHORT_LENGTH || !A.length(ROW, i)) return;
        if (std::min(signs.count[SignCounts::POSITIVE], signs.count[SignCounts::NEGATIVE]) > 1)
            return;
        A.for_each_entry(ROW, i, [&](Entry entry) { visit(entry.minor); });
    }

    Index pop_unhashed(Axis axis) {
        const Array<Index> &stack = unhashed[axis];
        if (stack.size() % LinkedEntries::PREFETCH_BATCH_SIZE == 0 && A.remaining_work > 0) {
            const Index *const batch = &stack.end()[-LinkedEntries::PREFETCH_BATCH_SIZE];
            A.links.prefetch_lists(axis, batch, LinkedEntries::PREFETCH_BATCH_SIZE);
            for (Index k = 0; k < LinkedEntries::PREFETCH_BATCH_SIZE; k++)
                duplicates[axis].prefetch(batch[k]);
        }
        return pop_index(unhashed[axis]);
    }

    void queue_for_hashing(Axis axis, Index index) {
        VectorState &vector = A.vectors[axis][index];
        if (!vector.length || vector.awaits_hash) return;
        vector.awaits_hash = true;
        unhashed[axis].push_back(index);
    }

    void process_row(Index i) {
        VectorState &row = A.vectors[ROW][i];
        if (!A.is_active(ROW, i)) return;
        row.is_queued = false;
        const SignCounts &signs = A.signs[i];
        if (row.length == 0) A.remove(ROW, i);
        else if (signs.count[SignCounts::FREE]) eliminate_short_free_row(i);
        else if (!signs.count[SignCounts::POSITIVE] || !signs.count[SignCounts::NEGATIVE])
            remove_forcing_row(i);
        else eliminate_implied_free(i);
        queue_for_hashing(ROW, i);
    }

    void process_column(Index j) {
        VectorState &column = A.vectors[COLUMN][j];
        if (!A.is_active(COLUMN, j)) return;
        column.is_queued = false;
        if (column.length == 0) return drop_zero_column(j);
        if (column.length > MAX_SHORT_LENGTH) return queue_for_hashing(COLUMN, j);
        if (column.is_free && eliminate_free_column(j)) return;
        if (column.length == 1) {
            A.for_each_entry(COLUMN, j, [&](Entry entry) { A.mark_changed(ROW, entry.minor); });
            unlocked.record_singleton(j);
        }
        remove_if_duplicate(COLUMN, j);
    }

    void push_term(const Entry &entry, float fraction = 0) {
        stack.terms.push_back({entry.minor, fraction, entry.value});
    }

    // A zero column is in B.
    void drop_zero_column(Index j) {
        if (!A.vectors[COLUMN][j].is_free)
            stack.reductions.push_back(
                {Reduction::ZERO_COLUMN, NONE, j, 0, 0, multiplicities[j].in_parallel, 0});
        A.remove(COLUMN, j);
    }

    // A row whose entries share a sign puts all its columns in N.
    void remove_forcing_row(Index i) {
        float sign = -1;
        A.read_entries(ROW, i, forced);
        for (const Entry &entry : forced) {
            const Index j = entry.minor;
            A.for_each_entry(COLUMN, j, [&](Entry other) {
                if (other.minor != i) push_term(other);
            });
            stack.reductions.push_back({Reduction::FORCED_COLUMN, i, j, 0, A.length(COLUMN, j) - 1,
                                        sign * multiplicities[j].in_series, entry.value});
            A.remove(COLUMN, j);
            sign = 1;
        }
        A.remove(ROW, i);
        stack.forcing_row_count++;
    }

    // The only column of its sign in a row is a positive combination of the others, so it is
    // implied free. This covers doubleton rows, and column singletons with a redundant row.
    void eliminate_implied_free(Index i) {
        const SignCounts &signs = A.signs[i];
        const auto get_cost = [&](int kind) {
            return signs.count[kind] == 1 ? A.length(COLUMN, signs.column_xor[kind]) : INT32_MAX;
        };
        const int kind = get_cost(SignCounts::NEGATIVE) < get_cost(SignCounts::POSITIVE);
        if (signs.count[kind] == 1) try_pivot(i, signs.column_xor[kind], Reduction::IMPLIED_PIVOT);
    }

    // Pivots on the shortest row of free column j that passes PIVOT_THRESHOLD.
    bool eliminate_free_column(Index j) {
        double largest = 0;
        A.for_each_entry(COLUMN, j,
                         [&](Entry entry) { largest = std::max(largest, std::fabs(entry.value)); });
        Index best = NONE;
        Index shortest = INT32_MAX;
        A.for_each_entry(COLUMN, j, [&](Entry entry) {
            const Index length = A.length(ROW, entry.minor);
            if (length > shortest || std::fabs(entry.value) < PIVOT_THRESHOLD * largest) return;
            best = entry.minor;
            shortest = length;
        });
        return try_pivot(best, j, Reduction::FREE_PIVOT);
    }

    // Singleton and doubleton rows with a free column, where nothing can cancel in x.
    void eliminate_short_free_row(Index i) {
        if (A.length(ROW, i) > 2) return;
        Index best = NONE;
        Index shortest = INT32_MAX;
        A.for_each_entry(ROW, i, [&](Entry entry) {
            const VectorState &column = A.vectors[COLUMN][entry.minor];
            if (!column.is_free || column.length > shortest) return;
            best = entry.minor;
            shortest = column.length;
        });
        try_pivot(i, best, Reduction::FREE_PIVOT);
    }

    bool try_pivot(Index i, Index j, Reduction::Rule rule) {
        if (!elimination.plan(i, j)) return false;
        const Index other_count = Index(elimination.row.size());
        const Multiplicity eliminated =
            rule == Reduction::IMPLIED_PIVOT ? multiplicities[j] : Multiplicity{0, 0};
        for (const Entry &entry : elimination.row) {
            Multiplicity &remaining = multiplicities[entry.minor];
            remaining.in_series += eliminated.in_series;
            remaining.in_parallel =
                std::max(remaining.in_parallel, eliminated.in_parallel / other_count);
            push_term(entry, std::min(eliminated.in_series / remaining.in_series, 0.999999f));
        }
        for (const Entry &entry : elimination.column) push_term(entry);
        stack.reductions.push_back({rule, i, j, other_count, Index(elimination.column.size()), 0,
                                    elimination.pivot.value});
        elimination.apply(i, j);
        return true;
    }

    // Runs once, after the other rules: they create bound rows, and must not modify one meanwhile.
    void drop_implied_bounds() {
        has_checked_bounds = true;
        ImpliedBounds(A, stack, multiplicities).drop_all();
    }

    // A parallel row is redundant, and parallel columns are merged.
    void remove_if_duplicate(Axis axis, Index index) {
        VectorState &vector = A.vectors[axis][index];
        vector.awaits_hash = false;
        if (!vector.length) return;
        if (vector.length > MAX_SHORT_LENGTH && (A.remaining_work -= vector.length) < 0) return;
        if (axis == COLUMN) unlocked.consider_column(index);
        const auto [slot, factor] = duplicates[axis].find_or_insert(index);
        if (slot && axis == ROW) A.remove(ROW, index);
        else if (slot) merge_columns(index, slot, factor);
    }

    // The merged column is free if either column is free, or if `factor` is negative.
    void merge_columns(Index j, DuplicateFinder::Slot *slot, double factor) {
        if (A.vectors[COLUMN][j].is_free) {
            std::swap(j, slot->vector);
            factor = 1 / factor;
        }
        const Index kept = slot->vector;
        Multiplicity &merged = multiplicities[kept];
        const Multiplicity eliminated = multiplicities[j];
        if (factor > 0 && !A.vectors[COLUMN][kept].is_free) {
            merged = {std::max(merged.in_series, eliminated.in_series),
                      merged.in_parallel + eliminated.in_parallel};
            stack.reductions.push_back(
                {Reduction::PARALLEL, kept, j, 0, 0,
                 std::min(eliminated.in_parallel / merged.in_parallel, 0.999999f), factor});
        } else if (!A.vectors[COLUMN][j].is_free) {
            stack.reductions.push_back({Reduction::OPPOSITE, kept, j, 0, 0,
                                        std::max(eliminated.in_parallel, merged.in_parallel),
                                        factor});
            A.make_free(kept);
        }
        A.remove(COLUMN, j);
    }
};
