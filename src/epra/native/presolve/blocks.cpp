// Breadth-first searches of a matrix's graph: independent blocks, and spanning-forest potentials.
#include "support/common.hpp"

// Solves rows[i] + c[j] = -value[i, j], for some c, on a breadth-first forest of the pattern. With
// `use_logs`, each value is replaced by log2 of its magnitude.
EXPORT Count epra_compute_forest_potentials(const Csr &A, const Csr &At, Count use_logs,
                                            double *rows) {
    const auto get_difference = [=](double value) {
        return use_logs ? -std::log2(std::fabs(value)) : -value;
    };
    return catch_bad_alloc([&] {
        Array<char> row_seen(A.rows);
        Array<char> column_seen(A.columns);
        Array<Index> queue;
        queue.reserve(A.rows);
        const auto enqueue = [&](Index i, double potential) {
            row_seen[i] = true;
            rows[i] = potential;
            queue.push_back(i);
        };
        size_t head = 0;
        for (Index root = 0; root < A.rows; root++) {
            if (!row_seen[root]) enqueue(root, 0);
            for (; head < queue.size() && Count(queue.size()) < A.rows; head++) {
                const Index i = queue[head];
                for (Index k = A.start[i]; k < A.start[i + 1]; k++) {
                    const Index j = A.index[k];
                    if (column_seen[j]) continue;
                    column_seen[j] = true;
                    for (Index l = At.start[j]; l < At.start[j + 1]; l++)
                        if (!row_seen[At.index[l]])
                            enqueue(At.index[l], get_difference(At.value[l]) -
                                                     get_difference(A.value[k]) + rows[i]);
                }
            }
        }
    });
}

static void sort_windows_by_length(const Csr &A, Index *first, Index *last) {
    constexpr Index WINDOW_SIZE = 1024;
    constexpr Index MAX_SORT_KEY = 32;
    for (; first < last; first += std::min<Count>(WINDOW_SIZE, last - first)) {
        const Index count = Index(std::min<Count>(WINDOW_SIZE, last - first));
        Index indices[WINDOW_SIZE];
        Index lengths[WINDOW_SIZE];
        Index next[MAX_SORT_KEY + 2] = {};
        for (Index k = 0; k < count; k++) {
            indices[k] = first[k];
            lengths[k] = std::min(A.length(indices[k]), MAX_SORT_KEY);
            next[lengths[k] + 1]++;
        }
        for (Index length = 0; length < MAX_SORT_KEY; length++) next[length + 1] += next[length];
        for (Index k = 0; k < count; k++) first[next[lengths[k]]++] = indices[k];
    }
}

// Appends the unseen columns of row order[head] to `queue`, which has `count` elements.
static void enqueue_neighbors(const Csr &A, const Index *order, Index head, Index order_size,
                              std::vector<bool> &seen, Index *queue, Index &count) {
    if (count == A.columns) return;
    if (head + 16 < order_size) __builtin_prefetch(A.start + order[head + 16]);
    if (head + 8 < order_size) __builtin_prefetch(A.index + A.start[order[head + 8]]);
    for (Index k = A.start[order[head]]; k < A.start[order[head] + 1]; k++) {
        if (seen[A.index[k]]) continue;
        seen[A.index[k]] = true;
        queue[count++] = A.index[k];
    }
}

// Orders the rows and columns of a matrix, none of them empty, by connected blocks. Blocks are
// grouped until they have `min_nonzeros`. Writes each group's row end and column end to `ends`, and
// returns the number of groups.
EXPORT Count epra_order_blocks(const Csr &A, const Csr &At, Count min_nonzeros, Index *rows,
                               Index *columns, Index *ends) {
    return catch_bad_alloc([&] {
        std::vector<bool> row_seen(A.rows);
        std::vector<bool> column_seen(A.columns);
        Index group_count = 0;
        Index row_count = 0;
        Index column_count = 0;
        Index row_head = 0;
        Index column_head = 0;
        Index first_row = 0;
        Index first_column = 0;
        for (Count root = 0, nonzeros = 0; root < A.rows; root++) {
            if (row_seen[root]) continue;
            row_seen[root] = true;
            rows[row_count++] = Index(root);
            while (row_head < row_count) {
                for (; row_head < row_count; row_head++) {
                    enqueue_neighbors(A, rows, row_head, row_count, column_seen, columns,
                                      column_count);
                    nonzeros += A.length(rows[row_head]);
                }
                for (; column_head < column_count; column_head++)
                    enqueue_neighbors(At, columns, column_head, column_count, row_seen, rows,
                                      row_count);
            }
            if (nonzeros < min_nonzeros && row_count < A.rows) continue;
            sort_windows_by_length(A, rows + first_row, rows + row_count);
            sort_windows_by_length(At, columns + first_column, columns + column_count);
            first_row = row_count;
            first_column = column_count;
            ends[2 * group_count] = row_count;
            ends[2 * group_count + 1] = column_count;
            group_count++;
            nonzeros = 0;
        }
        return group_count;
    });
}
