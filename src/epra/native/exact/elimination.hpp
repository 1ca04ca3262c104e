// Gaussian elimination: singletons, then Markowitz pivoting, then a dense phase. In floating point
// it uses threshold pivoting, and drops a row whose entries are all negligible.
#pragma once
#include <utility>

#include "exact/field.hpp"
#include "support/common.hpp"

namespace exact {

template <class Value> struct RowTerm {
    Index column = NONE;
    Value value = 0;
};

// A row as a hash table, so that an update by a short pivot row does not scan a long one. A term
// that has cancelled keeps its slot until the table is rebuilt.
template <class Value> class HashedRow {
    using Term = RowTerm<Value>;
    std::vector<Term> slots;
    size_t used_count = 0;

    Term &find_slot(Index column) {
        const size_t mask = slots.size() - 1;
        size_t k = (uint64_t(column) * 0x9E3779B97F4A7C15u >> 32) & mask;
        while (slots[k].column != column && slots[k].column != NONE) k = (k + 1) & mask;
        return slots[k];
    }

    void rebuild(size_t term_count) {
        size_t size = 2;
        while (2 * size < 3 * term_count + 1) size *= 2;
        std::vector<Term> old(size);
        old.swap(slots);
        used_count = 0;
        for (const Term &term : old)
            if (term.value) insert(term.column) = term.value;
    }

  public:
    Value get(Index column) { return slots.empty() ? 0 : find_slot(column).value; }

    // Returns the value at `column`, inserting 0 if it is absent. Call `reserve` first.
    Value &insert(Index column) {
        Term &term = find_slot(column);
        used_count += term.column == NONE;
        term.column = column;
        return term.value;
    }

    // Reserves `extra_count` more terms in a row of `length`. A mostly empty table shrinks.
    void reserve(size_t length, size_t extra_count) {
        const bool is_full = 4 * (used_count + extra_count) >= 3 * slots.size();
        if (is_full || slots.size() > 16 * (length + extra_count + 1))
            rebuild(length + extra_count);
    }

    template <class Visit> void for_each(Visit visit) const {
        for (const Term &term : slots)
            if (term.value) visit(term);
    }

    void clear() { std::vector<Term>().swap(slots); }
};

// The nonempty rows, or columns, in one linked list per length.
class LengthBuckets {
    Array<Index> first, next, previous, listed_length;
    Index min_length = 1;

  public:
    Array<Index> length;  // call `relink` after a change
    Count listed_count = 0;

    LengthBuckets(Count count, Count max_length)
        : first(max_length + 1, NONE), next(count), previous(count), listed_length(count),
          length(count) {}

    // Removes `index` from its list until the next `relink`.
    void unlink(Index index) {
        if (!listed_length[index]) return;
        (previous[index] == NONE ? first[listed_length[index]] : next[previous[index]]) =
            next[index];
        if (next[index] != NONE) previous[next[index]] = previous[index];
        listed_length[index] = 0;
        listed_count--;
    }

    void relink(Index index) {
        if (listed_length[index] == length[index]) return;
        unlink(index);
        listed_length[index] = length[index];
        if (!length[index]) return;
        Index &head = first[length[index]];
        next[index] = head;
        previous[index] = NONE;
        if (head != NONE) previous[head] = index;
        head = index;
        min_length = std::min(min_length, length[index]);
        listed_count++;
    }

    // Returns NONE if all lists are empty.
    Index find_shortest() {
        if (!listed_count) return NONE;
        while (first[min_length] == NONE) min_length++;
        return first[min_length];
    }

    // Returns the next index of the same length, or NONE.
    Index get_next(Index index) const { return next[index]; }
};

// The pivot rows, in order. None has a term in the pivot column of an earlier one.
template <class Field> struct Echelon {
    using Value = typename Field::Value;
    Array<Index> rows, columns;
    Array<Value> pivot_inverses;
    Array<Count> start{0};
    Array<RowTerm<Value>> terms;  // excluding the pivots

    // The row's terms must already be appended to `terms`.
    void add(Index row, Index column, Value pivot_inverse) {
        rows.push_back(row);
        columns.push_back(column);
        pivot_inverses.push_back(pivot_inverse);
        start.push_back(Count(terms.size()));
    }

    // Sets x on the pivot columns so that x is in the kernel.
    void back_substitute(const Field &field, Value *x) const {
        for (Count k = Count(rows.size()) - 1; k >= 0; k--) {
            Value sum = 0;
            for (Count e = start[k]; e < start[k + 1]; e++)
                sum = field.subtract(sum, field.multiply(terms[e].value, x[terms[e].column]));
            x[columns[k]] = field.multiply(sum, pivot_inverses[k]);
        }
    }
};

template <class Field> class Elimination {
    using Value = typename Field::Value;
    using Term = RowTerm<Value>;
    static constexpr int CANDIDATE_COUNT = 3;  // per pivot search; more hardly reduce fill-in
    static constexpr Count HASH_COST = 8;  // of a hashed update, in dense ones
    static constexpr Count TERM_BYTES = 48;  // including empty slots and the column's list

    struct Pivot {
        Index row = NONE, column = NONE;
        Count fill = INT64_MAX;
    };

    Array<HashedRow<Value>> rows;
    Array<std::vector<Index>> column_rows;  // may include stale rows
    LengthBuckets row_lengths, column_lengths;
    Array<double> row_max;  // in floating point, an upper bound on each row's magnitudes
    Count nonzeros = 0;

    // The dense stage takes one row at a time, and stores only those that are independent.
    bool is_dense = false;
    Index next_row = 0;
    std::vector<Index> dense_columns;  // pivot columns first
    std::vector<std::vector<Value>> dense_rows;  // with pivots of 1
    std::vector<Index> dense_row_indices;

    void subtract_from_entry(Index i, Index j, Value amount) {
        Value &value = rows[i].insert(j);
        if (!value) column_rows[j].push_back(i);
        const Index was_nonzero = value != 0;
        value = field.subtract(value, amount);
        const Index change = (value != 0) - was_nonzero;
        row_lengths.length[i] += change;
        column_lengths.length[j] += change;
        nonzeros += change;
        if constexpr (!Field::IS_EXACT) row_max[i] = std::max(row_max[i], std::fabs(value));
    }

    bool is_stable([[maybe_unused]] Index i, [[maybe_unused]] Value value) const {
        if constexpr (Field::IS_EXACT) return value != 0;
        else
            return std::fabs(value) >=
                   std::max(Field::PIVOT_THRESHOLD * row_max[i], field.min_pivot);
    }

    void update_row_max([[maybe_unused]] Index i) {
        if constexpr (!Field::IS_EXACT) {
            row_max[i] = 0;
            rows[i].for_each([&](const Term &term) {
                row_max[i] = std::max(row_max[i], std::fabs(term.value));
            });
        }
    }

    void drop_row(Index i) {
        rows[i].for_each([&](const Term &term) {
            column_lengths.length[term.column]--;
            column_lengths.relink(term.column);
        });
        rows[i].clear();
        nonzeros -= std::exchange(row_lengths.length[i], 0);
        row_lengths.relink(i);
    }

    // Each updates `best`, and returns false if it finds no stable pivot.
    bool consider_entry(Index i, Index j, Value value, Pivot &best) const {
        if (!is_stable(i, value)) return false;
        const Count fill = Count(row_lengths.length[i] - 1) * (column_lengths.length[j] - 1);
        if (fill < best.fill) best = {i, j, fill};
        return true;
    }

    bool consider_row(Index i, Pivot &best) {
        bool has_pivot = false;
        update_row_max(i);
        rows[i].for_each([&](const Term &term) {
            has_pivot |= consider_entry(i, term.column, term.value, best);
        });
        return has_pivot;
    }

    bool consider_column(Index j, Pivot &best) {
        bool has_pivot = false;
        std::vector<Index> &list = column_rows[j];
        const auto is_stale = [&](Index row) {
            const Value value = rows[row].get(j);
            has_pivot |= consider_entry(row, j, value, best);
            return !value;
        };
        list.erase(std::remove_if(list.begin(), list.end(), is_stale), list.end());
        return has_pivot;
    }

    // May return no pivot, but then it has dropped a row or unlinked a column.
    Pivot choose_pivot() {
        Pivot best;
        Index i = row_lengths.find_shortest();
        Index j = column_lengths.find_shortest();
        const Count shortest_row = row_lengths.length[i];
        const Count shortest_column =
            j == NONE ? row_lengths.listed_count : column_lengths.length[j];
        const Count min_fill = (shortest_row - 1) * (shortest_column - 1);
        // Searching a row or column must not cost much more than the pivot that it finds.
        const bool by_row = j == NONE || shortest_row <= 4 * shortest_column;
        const bool by_column = shortest_column <= 4 * shortest_row;
        for (int k = 0; k < CANDIDATE_COUNT && best.fill > min_fill; k++) {
            if (by_row && i != NONE) {
                if (!consider_row(i, best)) {
                    drop_row(i);
                    return {};
                }
                i = row_lengths.get_next(i);
            }
            if (by_column && j != NONE && best.fill > min_fill) {
                const Index column = std::exchange(j, column_lengths.get_next(j));
                if (!consider_column(column, best)) column_lengths.unlink(column);
            }
        }
        return best;
    }

    void eliminate(Pivot pivot) {
        const Count begin = Count(echelon.terms.size());
        const Value pivot_inverse = field.invert(rows[pivot.row].get(pivot.column));
        rows[pivot.row].for_each([&](const Term &term) {
            column_lengths.length[term.column]--;
            if (term.column != pivot.column) echelon.terms.push_back(term);
        });
        const Count end = Count(echelon.terms.size());
        echelon.add(pivot.row, pivot.column, pivot_inverse);
        rows[pivot.row].clear();
        nonzeros -= std::exchange(row_lengths.length[pivot.row], 0);
        row_lengths.relink(pivot.row);

        for (Index i : std::exchange(column_rows[pivot.column], {})) {
            const Value value = rows[i].get(pivot.column);
            if (!value) continue;
            subtract_from_entry(i, pivot.column, value);
            rows[i].reserve(row_lengths.length[i], end - begin);
            const Value factor = field.multiply(value, pivot_inverse);
            for (Count e = begin; e < end; e++)
                subtract_from_entry(i, echelon.terms[e].column,
                                    field.multiply(factor, echelon.terms[e].value));
            row_lengths.relink(i);
        }
        column_lengths.relink(pivot.column);
        for (Count e = begin; e < end; e++) column_lengths.relink(echelon.terms[e].column);
        work += HASH_COST * (pivot.fill + end - begin + 1);
    }

    void switch_to_dense() {
        is_dense = true;
        for (Index j = 0; j < Index(column_rows.size()); j++)
            if (column_lengths.length[j]) dense_columns.push_back(j);
        Array<std::vector<Index>>().swap(column_rows);
    }

    VECTORIZED void eliminate_dense_row(Index i) {
        const Field field = this->field;  // a local copy, which stores into the row cannot alias
        const size_t width = dense_columns.size();
        const size_t rank = dense_rows.size();
        std::vector<Value> row(width);
        for (size_t j = 0; j < width; j++) row[j] = rows[i].get(dense_columns[j]);
        rows[i].clear();
        nonzeros -= row_lengths.length[i];
        work += HASH_COST * Count(width);
        for (size_t k = 0; k < rank; k++) {
            const Value factor = row[k];
            if (!factor) continue;
            const Value *const pivot_row = dense_rows[k].data();
            for (size_t j = k; j < width; j++)
                row[j] = field.subtract(row[j], field.multiply(factor, pivot_row[j]));
            work += Count(width - k);
        }
        const auto is_worse = [](Value a, Value b) {
            if constexpr (Field::IS_EXACT) return !a && b;
            else return std::fabs(a) < std::fabs(b);
        };
        const size_t pivot =
            std::max_element(row.begin() + rank, row.end(), is_worse) - row.begin();
        if constexpr (!Field::IS_EXACT) row_max[i] = std::fabs(row[pivot]);
        if (!is_stable(i, row[pivot])) return;
        const Value scale = field.invert(row[pivot]);
        for (size_t j = rank; j < width; j++) row[j] = field.multiply(row[j], scale);
        dense_rows.push_back(std::move(row));
        dense_row_indices.push_back(i);
        for (std::vector<Value> &dense_row : dense_rows)
            std::swap(dense_row[rank], dense_row[pivot]);
        std::swap(dense_columns[rank], dense_columns[pivot]);
    }

    void finish_dense() {
        for (size_t k = 0; k < dense_rows.size(); k++) {
            const std::vector<Value> row = std::move(dense_rows[k]);
            for (size_t j = k + 1; j < row.size(); j++)
                if (row[j]) echelon.terms.push_back({dense_columns[j], row[j]});
            echelon.add(dense_row_indices[k], dense_columns[k], field.from_double(1));
        }
    }

  public:
    const Field field;
    Echelon<Field> echelon;
    Count work = 0;

    Elimination(const Csr &A, const Field &field)
        : rows(A.rows), column_rows(A.columns), row_lengths(A.rows, A.columns),
          column_lengths(A.columns, A.rows), row_max(Field::IS_EXACT ? 0 : A.rows), field(field) {
        for (Index i = 0; i < A.rows; i++) {
            rows[i].reserve(0, A.length(i));
            for (Index k = A.start[i]; k < A.start[i + 1]; k++)
                subtract_from_entry(i, A.index[k], field.from_double(-A.value[k]));
            row_lengths.relink(i);
        }
        for (Index j = 0; j < A.columns; j++) column_lengths.relink(j);
    }

    Count estimate_bytes() const {
        const size_t dense = dense_rows.size() * dense_columns.size();
        return TERM_BYTES * nonzeros + Count(sizeof(Term) * (echelon.terms.size() + dense));
    }

    // Runs until `work` reaches `max_work`. Returns true at the end, and must not be called again.
    bool advance(Count max_work) {
        while (!is_dense && nonzeros) {
            if (work >= max_work) return false;
            const Pivot pivot = choose_pivot();
            if (pivot.row == NONE) continue;
            const Count width =
                std::max<Count>(column_lengths.listed_count, row_lengths.length[pivot.row]);
            if (HASH_COST * pivot.fill > row_lengths.listed_count * width / 4) switch_to_dense();
            else eliminate(pivot);
        }
        for (; nonzeros && dense_rows.size() < dense_columns.size(); next_row++) {
            if (work >= max_work) return false;
            if (row_lengths.length[next_row]) eliminate_dense_row(next_row);
        }
        finish_dense();
        Array<HashedRow<Value>>().swap(rows);
        return true;
    }
};

// An elimination that Python advances incrementally.
struct IncrementalElimination : NativeObject {
    virtual bool advance(Count max_work, Count *sizes) = 0;
    virtual void get_pivots(Index *rows, Index *columns) const = 0;
};

template <class Field> struct FieldElimination : IncrementalElimination {
    Elimination<Field> elimination;

    FieldElimination(const Csr &A, const Field &field) : elimination(A, field) {}

    bool advance(Count max_work, Count *sizes) override {
        const bool is_done = elimination.advance(max_work);
        sizes[0] = Count(elimination.echelon.rows.size());
        sizes[1] = elimination.work;
        sizes[2] = elimination.estimate_bytes();
        return is_done;
    }

    void get_pivots(Index *rows, Index *columns) const override {
        const Echelon<Field> &echelon = elimination.echelon;
        std::copy(echelon.rows.begin(), echelon.rows.end(), rows);
        std::copy(echelon.columns.begin(), echelon.columns.end(), columns);
    }
};

}  // namespace exact
