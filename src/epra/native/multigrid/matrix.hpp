// A CSR matrix that owns its arrays, and the sparse products that form a coarse level.
#pragma once
#include <numeric>
#include <optional>

#include "support/threads.hpp"

namespace multigrid {

// Indices within a row are unsorted.
struct Matrix {
    Count columns = 0;
    Array<Index> start{0}, index;
    Array<double> value;

    Count rows() const { return Count(start.size()) - 1; }
    Count nonzeros() const { return Count(index.size()); }

    void append(Index column, double entry) {
        index.push_back(column);
        value.push_back(entry);
    }
    void end_row() { start.push_back(Index(index.size())); }

    void append_rows(const Matrix &other) {
        const Index offset = Index(nonzeros());
        for (Count i = 1; i <= other.rows(); i++) start.push_back(offset + other.start[i]);
        index.insert(index.end(), other.index.begin(), other.index.end());
        value.insert(value.end(), other.value.begin(), other.value.end());
    }

    template <class Visit> void for_each_in_row(Count i, Visit visit) const {
        for (Index k = start[i], end = start[i + 1]; k < end; k++) visit(index[k], value[k]);
    }
};

inline Matrix transpose(const Matrix &M) {
    Matrix T;
    T.columns = M.rows();
    T.start.assign(M.columns + 1, 0);
    T.index.resize(M.nonzeros());
    T.value.resize(M.nonzeros());
    for (const Index j : M.index) T.start[j]++;
    std::partial_sum(T.start.begin(), T.start.end(), T.start.begin());
    for (Count i = M.rows(); i-- > 0;)
        M.for_each_in_row(i, [&](Index j, double entry) {
            const Index position = --T.start[j];
            T.index[position] = Index(i);
            T.value[position] = entry;
        });
    return T;
}

// Returns rows [begin, end) of `accumulate_matrix`. Stops early once it exceeds `max_nonzeros`.
template <class EmitTerms>
Matrix accumulate_rows(Count begin, Count end, Count columns, Count expected_nonzeros,
                       Count max_nonzeros, EmitTerms emit_terms) {
    Matrix M;
    M.columns = columns;
    M.start.reserve(end - begin + 1);
    M.index.reserve(expected_nonzeros);
    M.value.reserve(expected_nonzeros);
    Array<double> sums(columns, 0.0);
    Array<Index> last_row(columns, -1), pattern(columns + 1);
    for (Count i = begin; i < end && M.nonzeros() <= max_nonzeros; i++) {
        Count length = 0;
        emit_terms(i, [&](Index j, double term) {  // branch-free: new columns are unpredictable
            pattern[length] = j;
            length += last_row[j] != i;
            last_row[j] = Index(i);
            sums[j] += term;
        });
        for (Count k = 0; k < length; k++) {
            M.append(pattern[k], sums[pattern[k]]);
            sums[pattern[k]] = 0;
        }
        M.end_row();
    }
    return M;
}

// Returns the matrix whose row i sums the calls add(column, term) that emit_terms(i, add) makes, or
// nullopt if it exceeds `max_nonzeros`. `expected_nonzeros` is an estimate.
template <class EmitTerms>
std::optional<Matrix> accumulate_matrix(Count rows, Count columns, Count expected_nonzeros,
                                        Count max_nonzeros, EmitTerms emit_terms) {
    constexpr Count MIN_PARTITION_WORK = 50000;
    const Count count =
        std::clamp<Count>(expected_nonzeros / MIN_PARTITION_WORK, 1, get_thread_limit());
    std::vector<Matrix> parts(count);
    run_chunks(count, [&](Count c) {
        const Count reserved = std::min(expected_nonzeros, max_nonzeros) /
                               (c ? count : 1);  // the others are appended to parts[0]
        parts[c] = accumulate_rows(rows * c / count, rows * (c + 1) / count, columns, reserved,
                                   max_nonzeros, emit_terms);
    });
    Count entries = 0;
    for (const Matrix &part : parts) entries += part.nonzeros();
    if (entries > max_nonzeros) return std::nullopt;
    for (Count c = 1; c < count; c++) parts[0].append_rows(parts[c]);
    return std::move(parts[0]);
}

inline std::optional<Matrix> multiply_matrices(const Matrix &left, const Matrix &right,
                                               Count max_nonzeros) {
    const Count expected_nonzeros = std::max(left.nonzeros(), right.nonzeros()) * 3 / 2;
    return accumulate_matrix(
        left.rows(), right.columns, expected_nonzeros, max_nonzeros, [&](Count i, auto add) {
            left.for_each_in_row(i, [&](Index k, double factor) {
                right.for_each_in_row(k, [&](Index j, double entry) { add(j, factor * entry); });
            });
        });
}

}  // namespace multigrid
