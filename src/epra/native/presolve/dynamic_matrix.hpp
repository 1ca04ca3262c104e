// A sparse matrix with insertion and deletion. The original is read in place, and only new entries
// are stored, in linked lists. So the parts that presolve does not change cost almost nothing.
#pragma once
#include "presolve/linked_entries.hpp"
#include "support/threads.hpp"

constexpr double UNIT_ROUNDOFF = 1.2e-16;
constexpr Count WORK_PER_ENTRY = 60;  // keeps presolve linear in the nonzeros

// Growth along a chain of eliminations is left to equilibration.
inline bool is_moderate(double value) {
    return std::fabs(value) < 1e12 && std::fabs(value) > 1e-12;
}

// For new or stacked entries, so that their arrays seldom reallocate. Untouched pages are free.
inline Count estimate_capacity(const Csr &A) {
    return std::min(A.nonzeros(), 2 * (A.rows + A.columns));
}

class DynamicMatrix {
  public:
    // The result of `find_entry`. Its value is 0 if there is no such entry.
    struct EntryLookup {
        Index link = NONE;  // NONE for an original entry
        int roundings = 0;
        double value = 0;
    };

    OriginalMatrix original[2];
    Array<VectorState> vectors[2];
    LinkedEntries links;
    Array<SignCounts> signs;
    Array<Index> changed[2];  // by Axis, the vectors to revisit
    Count remaining_work;

    // The indices of A and At must be sorted, and both must outlive this object.
    DynamicMatrix(const Csr &A, const Csr &At, const bool *is_free)
        : original{OriginalMatrix(A), OriginalMatrix(At)}, links(vectors, estimate_capacity(A)),
          signs(A.rows), remaining_work(WORK_PER_ENTRY * A.nonzeros() + 10000) {
        for (Axis axis : {ROW, COLUMN}) {
            const Csr &M = original[axis];
            vectors[axis].reserve(M.rows);
            for (Index k = 0; k < M.rows; k++) {
                vectors[axis].push_back({M.start[k], M.start[k + 1], NONE, M.length(k)});
                vectors[axis].back().is_free = axis == COLUMN && is_free[k];
            }
        }
        parallel_for(A.rows, A.nonzeros(), [&](Count i) {
            SignCounts row;
            for (Index k = A.start[i]; k < A.start[i + 1]; k++)
                row.count_entry(A.index[k], is_free[A.index[k]], A.value[k], 1);
            signs[i] = row;
        });
    }

    bool is_active(Axis axis, Index vector) const { return !original[axis].is_removed[vector]; }
    Index length(Axis axis, Index vector) const { return vectors[axis][vector].length; }

    bool is_unmodified(Axis axis, Index index) const {
        const VectorState &vector = vectors[axis][index];
        return vector.head == NONE && vector.length == vector.end - vector.begin;
    }

    // Visits a vector's remaining original entries, in order.
    template <class Visit> void visit_original(Axis axis, Index index, Visit &&visit) const {
        const OriginalMatrix &M = original[axis];
        const BitSet &is_removed = original[other_axis(axis)].is_removed;
        const bool is_intact = is_unmodified(axis, index);
        const Index end = vectors[axis][index].end;
        for (Index k = vectors[axis][index].begin; k < end; k++)
            if (is_intact || !(M.is_erased[k] | is_removed[M.index[k]]))
                visit(Entry{M.index[k], !fits_float(M.value[k]), M.value[k]});
    }

    // Visits the original entries, and then the new ones.
    template <class Visit> void visit_entries(Axis axis, Index index, Visit visit) const {
        visit_original(axis, index, visit);
        for (Index e = vectors[axis][index].head; e != NONE; e = links[e].next[axis])
            visit(Entry{links[e].vector[other_axis(axis)], links.roundings[e], links[e].value});
    }

    // Like `visit_entries`, in time proportional to the current length. Calls must not be nested.
    template <class Visit> void for_each_entry(Axis axis, Index index, Visit visit) {
        const VectorState &vector = vectors[axis][index];
        if ((vector.end - vector.begin) / MAX_SKIPPED_PER_ENTRY > vector.length)
            move_to_lists(axis, index);
        visit_entries(axis, index, visit);
    }

    void read_entries(Axis axis, Index index, std::vector<Entry> &entries) {
        entries.resize(length(axis, index));
        Entry *next = entries.data();
        for_each_entry(axis, index, [&](Entry entry) { *next++ = entry; });
    }

    // Returns the vector's entry at `minor`, which must exist, and reads the rest into `others`.
    Entry read_entries_except(Axis axis, Index vector, Index minor, std::vector<Entry> &others) {
        Entry excluded{};
        others.resize(length(axis, vector) - 1);
        Entry *next = others.data();
        for_each_entry(axis, vector, [&](Entry entry) {
            Entry *const output = entry.minor == minor ? &excluded : next++;
            *output = entry;
        });
        return excluded;
    }

    void prefetch(Axis axis, Index index) const {
        const VectorState &vector = vectors[axis][index];
        __builtin_prefetch(original[axis].index + vector.begin);
        __builtin_prefetch(original[axis].value + vector.begin);
        if (vector.head != NONE) __builtin_prefetch(&links[vector.head]);
    }

    EntryLookup find_entry(Index i, Index j) {
        const VectorState &row = vectors[ROW][i];
        const VectorState &column = vectors[COLUMN][j];
        const Axis axis = column.end - column.begin <= row.end - row.begin ? COLUMN : ROW;
        const VectorState &vector = axis == ROW ? row : column;
        const OriginalMatrix &M = original[axis];
        const Index k = M.search(vector.begin, vector.end, axis == ROW ? j : i);
        if (k != NONE && !M.is_erased[k]) return {NONE, !fits_float(M.value[k]), M.value[k]};
        // A new entry is in both lists, so the search ends with the shorter.
        Index in_row = row.head;
        Index in_column = column.head;
        for (; in_row != NONE && in_column != NONE; remaining_work--) {
            if (links[in_column].vector[ROW] == i) return get_linked_entry(in_column);
            in_column = links[in_column].next[COLUMN];
            if (in_column == NONE) break;
            if (links[in_row].vector[COLUMN] == j) return get_linked_entry(in_row);
            in_row = links[in_row].next[ROW];
        }
        return {};
    }

    void mark_changed(Axis axis, Index index) {
        VectorState &vector = vectors[axis][index];
        if (vector.is_queued) return;
        vector.is_queued = true;
        changed[axis].push_back(index);
    }

    void insert(Index i, Index j, double value, uint8_t roundings) {
        links.add(i, j, value, roundings);
        count_entry(i, j, value, 1);
    }

    void erase(Index i, Index j, const EntryLookup &lookup) {
        if (lookup.link == NONE) {
            erase_original(ROW, i, j);
            erase_original(COLUMN, j, i);
        } else {
            links.erase(lookup.link);
        }
        count_entry(i, j, lookup.value, -1);
    }

    void remove(Axis axis, Index index) {
        if (length(axis, index))
            visit_entries(axis, index, [&](Entry entry) { detach_entry(axis, index, entry); });
        mark_removed(axis, index);
    }

    // Removes row i and column j, whose entries other than the pivot are `row` and `column`.
    void remove_pivot(Index i, Index j, const std::vector<Entry> &row,
                      const std::vector<Entry> &column) {
        for (const Entry &entry : column) detach_entry(COLUMN, j, entry);
        for (const Entry &entry : row) detach_entry(ROW, i, entry);
        mark_removed(COLUMN, j);
        mark_removed(ROW, i);
    }

    void make_free(Index j) {
        for_each_entry(COLUMN, j,
                       [&](Entry entry) { count_entry(entry.minor, j, entry.value, -1); });
        vectors[COLUMN][j].is_free = true;
        for_each_entry(COLUMN, j,
                       [&](Entry entry) { count_entry(entry.minor, j, entry.value, 1); });
    }

  private:
    static constexpr Index MAX_SKIPPED_PER_ENTRY = 16;  // erased original entries per remaining one

    EntryLookup get_linked_entry(Index e) const { return {e, links.roundings[e], links[e].value}; }

    void erase_original(Axis axis, Index index, Index minor) {
        const VectorState &vector = vectors[axis][index];
        original[axis].is_erased.set(original[axis].search(vector.begin, vector.end, minor));
    }

    // Moves a vector's few remaining original entries to the linked lists.
    void move_to_lists(Axis axis, Index index) {
        visit_original(axis, index, [&](Entry entry) {
            erase_original(other_axis(axis), entry.minor, index);
            if (axis == ROW) links.add(index, entry.minor, entry.value, entry.roundings);
            else links.add(entry.minor, index, entry.value, entry.roundings);
        });
        vectors[axis][index].end = vectors[axis][index].begin;
    }

    void change_length(Axis axis, Index index, Index change) {
        vectors[axis][index].length += change;
        vectors[axis][index].has_hash = false;
        mark_changed(axis, index);
    }

    void count_entry(Index i, Index j, double value, Index change) {
        signs[i].count_entry(j, vectors[COLUMN][j].is_free, value, change);
        change_length(ROW, i, change);
        change_length(COLUMN, j, change);
    }

    // Updates the crossing vector for an `entry` of a vector that is being removed.
    void detach_entry(Axis axis, Index index, const Entry &entry) {
        if (axis == COLUMN)
            signs[entry.minor].count_entry(index, vectors[COLUMN][index].is_free, entry.value, -1);
        change_length(other_axis(axis), entry.minor, -1);
    }

    void mark_removed(Axis axis, Index index) {
        VectorState &vector = vectors[axis][index];
        original[axis].is_removed.set(index);
        while (vector.head != NONE) links.erase(vector.head);
        vector.length = 0;
        vector.is_queued = true;
    }
};
