// Removes unlocked columns: each of their entries has a slack of the opposite sign in its row. A
// slack is a nonnegative column singleton. Such a column and its slacks are a ray of the cone. A
// large enough multiple of it makes the slacks positive, so they can be treated as free.
//
// This runs after the other rules: along a chain of rays, x can grow geometrically.
#pragma once
#include "presolve/dynamic_matrix.hpp"
#include "presolve/postsolve_stack.hpp"

class UnlockedColumns {
  public:
    UnlockedColumns(DynamicMatrix &A, PostsolveStack &stack,
                    const Array<Multiplicity> &multiplicities)
        : A(A), stack(stack), multiplicities(multiplicities), had_slack(2 * A.signs.size()),
          slack_of(2 * A.signs.size()) {
        for (Index j = 0; j < Index(A.vectors[COLUMN].size()); j++)
            if (A.length(COLUMN, j) == 1) record_singleton(j);
    }

    void record_singleton(Index j) {
        if (A.vectors[COLUMN][j].is_free) return;
        const Entry entry = get_only_entry(j);
        const uint32_t key = get_key(entry.minor, entry.value);
        slack_count += !had_slack[key];
        had_slack.set(key);
        slack_of[key] = j;
    }

    void consider_column(Index j) {
        if (may_be_unlocked(j, 1) || may_be_unlocked(j, -1)) candidates.push_back(j);
    }

    bool has_candidates() const { return !candidates.empty(); }

    // Removes the next candidate and makes its slacks free, if it is still unlocked.
    void remove_next_candidate() {
        const Index j = candidates.back();
        candidates.pop_back();
        for (double direction : {1, -1})
            if (may_be_unlocked(j, direction)) try_remove(j, direction);
    }

  private:
    DynamicMatrix &A;
    PostsolveStack &stack;
    const Array<Multiplicity> &multiplicities;
    BitSet had_slack;  // by row and sign. The slack may have changed since.
    Array<Index> slack_of;
    Count slack_count = 0;
    Array<Index> candidates;
    std::vector<Entry> column;

    static uint32_t get_key(Index i, double sign) { return 2 * uint32_t(i) + (sign < 0); }

    Entry get_only_entry(Index j) {
        Entry only{};
        A.for_each_entry(COLUMN, j, [&](Entry entry) { only = entry; });
        return only;
    }

    // Returns the growth of the slack opposite `entry` per unit of the column, or 0 if it has none.
    double compute_slack_rate(const Entry &entry, double direction) {
        const Index slack = slack_of[get_key(entry.minor, -direction * entry.value)];
        if (A.length(COLUMN, slack) != 1 || A.vectors[COLUMN][slack].is_free) return 0;
        const Entry slack_entry = get_only_entry(slack);
        const double ratio = -direction * entry.value / slack_entry.value;
        return slack_entry.minor == entry.minor && ratio > 0 && std::isnormal(ratio) ? ratio : 0;
    }

    // A quick filter, which accepts stale slacks. Only a free column may have `direction` < 0.
    bool may_be_unlocked(Index j, double direction) {
        if (A.length(COLUMN, j) < 2 || A.length(COLUMN, j) > slack_count) return false;
        if (direction < 0 && !A.vectors[COLUMN][j].is_free) return false;
        bool has_slacks = true;
        A.for_each_entry(COLUMN, j, [&](Entry entry) {
            has_slacks &= had_slack[get_key(entry.minor, -direction * entry.value)];
        });
        return has_slacks;
    }

    void try_remove(Index j, double direction) {
        A.read_entries(COLUMN, j, column);
        for (const Entry &entry : column)
            if (compute_slack_rate(entry, direction) == 0) return;
        for (const Entry &entry : column) {
            const Index slack = slack_of[get_key(entry.minor, -direction * entry.value)];
            stack.terms.push_back(
                {slack, multiplicities[slack].in_parallel, compute_slack_rate(entry, direction)});
            A.make_free(slack);
        }
        const float min_value = A.vectors[COLUMN][j].is_free ? 0 : multiplicities[j].in_parallel;
        stack.reductions.push_back(
            {Reduction::UNLOCKED, NONE, j, 0, Index(column.size()), min_value, direction});
        A.remove(COLUMN, j);
    }
};
