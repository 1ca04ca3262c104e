// Extraction of a submatrix. Column j becomes column_map[j], or is dropped if that is -1.
#include "support/threads.hpp"

// Writes the number of selected entries in each of `rows` to `lengths`.
EXPORT void epra_count_submatrix_entries(const Csr &A, Count count, const Index *rows,
                                         const Index *column_map, Index *lengths) {
    parallel_for(count, A.nonzeros() * count / std::max<Count>(A.rows, 1), [=](Count i) {
        const auto is_selected = [=](Index j) { return column_map[j] >= 0; };
        const Index *const row = A.index + A.start[rows[i]];
        lengths[i] = Index(std::count_if(row, row + A.length(rows[i]), is_selected));
    });
}

// Copies the selected entries of `rows` to `index` and `value`, at the offsets in `start`.
EXPORT void epra_extract_rows(const Csr &A, Count count, const Index *rows, const Index *column_map,
                              const Index *start, Index *index, double *value) {
    parallel_for(count, start[count], [=](Count i) {
        if (i + 16 < count) __builtin_prefetch(A.start + rows[i + 16]);
        if (i + 8 < count) {
            __builtin_prefetch(A.index + A.start[rows[i + 8]]);
            __builtin_prefetch(A.value + A.start[rows[i + 8]]);
        }
        for (Index k = A.start[rows[i]], output = start[i]; output < start[i + 1]; k++) {
            index[output] = column_map[A.index[k]];
            value[output] = A.value[k];
            output += index[output] >= 0;
        }
    });
}
