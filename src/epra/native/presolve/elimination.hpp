// One step of Gaussian elimination, applied only if it is cheap and accurate, with no net fill-in.
#pragma once
#include "presolve/dynamic_matrix.hpp"

class Elimination {
  public:
    // Of the last plan: its pivot, and the other entries of the pivot's row and column.
    Entry pivot;
    std::vector<Entry> row;
    std::vector<Entry> column;

    explicit Elimination(DynamicMatrix &A) : A(A) {}

    // Computes the updates for pivot (i, j). Returns false if they add entries or lose accuracy.
    bool plan(Index i, Index j) {
        if (!is_cheap(i, j)) return false;
        pivot = A.read_entries_except(ROW, i, j, row);
        A.read_entries_except(COLUMN, j, i, column);
        for (const Entry &entry : column) {
            __builtin_prefetch(&A.vectors[ROW][entry.minor]);
            __builtin_prefetch(&A.signs[entry.minor]);
        }
        for (const Entry &entry : row) __builtin_prefetch(&A.vectors[COLUMN][entry.minor]);
        updates.resize(row.size() * column.size());
        Update *update = updates.data();
        const Count freed = Count(row.size() + column.size()) + 1;
        A.remaining_work -= freed;
        Count growth = -freed;
        for (const Entry &in_column : column)
            for (const Entry &in_row : row) {
                if (!plan_update(in_row, in_column, *update)) return false;
                growth += (update->old.value == 0) - (update->value == 0);
                update++;
            }
        return growth <= 0;
    }

    // Applies the plan, and removes the pivot's row and column.
    void apply(Index i, Index j) {
        A.remove_pivot(i, j, row, column);
        for (const Update &update : updates) {
            if (update.old.value != 0) A.erase(update.row, update.column, update.old);
            if (update.value != 0)
                A.insert(update.row, update.column, update.value, update.roundings);
        }
    }

  private:
    static constexpr Index MAX_SHORT_LENGTH = 64;  // a longer one merges only into one as long
    static constexpr double MAX_ROUNDINGS = 24;  // the reduced matrix must stay equivalent to A

    struct Update {
        Index row;
        Index column;
        DynamicMatrix::EntryLookup old;
        uint8_t roundings;
        double value;
    };
    DynamicMatrix &A;
    std::vector<Update> updates;

    bool is_cheap(Index i, Index j) {
        const Count r = A.length(ROW, i);
        const Count c = A.length(COLUMN, j);
        if (r == 1 || c == 1) return true;
        if (A.remaining_work < 0 || (r - 1) * (c - 1) > r + c + 3) return false;
        if (std::max(r, c) <= MAX_SHORT_LENGTH) return true;
        const Axis axis = r > c ? COLUMN : ROW;  // of the doubleton
        Count target_length = 0;
        A.for_each_entry(axis, axis == ROW ? i : j, [&](Entry entry) {
            if (entry.minor != (axis == ROW ? j : i))
                target_length = A.length(other_axis(axis), entry.minor);
        });
        return target_length >= std::max(r, c);
    }

    // a[k, l] -= a[k, j] a[i, l] / a[i, j]. Returns false if the result is lost in rounding error.
    bool plan_update(const Entry &in_row, const Entry &in_column, Update &update) {
        const DynamicMatrix::EntryLookup old = A.find_entry(in_column.minor, in_row.minor);
        const double ratio = in_column.value / pivot.value;
        const double term = ratio * in_row.value;
        const double value = old.value - term;
        const double magnitude = std::fabs(value);
        const bool is_inexact = !(fits_float(ratio) && fits_float(term) && fits_float(value));
        double error = std::fabs(term) *
                       (pivot.roundings + in_row.roundings + in_column.roundings + is_inexact);
        if (old.value != 0) error += std::fabs(old.value) * old.roundings + magnitude * is_inexact;
        const bool cancels = old.value != 0 && magnitude <= UNIT_ROUNDOFF * error;
        const bool is_accurate = error <= MAX_ROUNDINGS * magnitude && is_moderate(magnitude);
        if (!cancels && !is_accurate) return false;
        const uint8_t roundings = cancels || error == 0 ? 0 : uint8_t(error / magnitude + 0.5);
        update = {in_column.minor, in_row.minor, old, roundings, cancels ? 0 : value};
        return true;
    }
};
