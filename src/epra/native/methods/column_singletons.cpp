// Finds a triangular submatrix by repeatedly removing column singletons, and solves with it.
#include "support/common.hpp"

// Removes rows one by one, each with a `usable` column that is a singleton in the remaining rows.
// Writes the pairs to `rows` and `columns`, and returns their number.
EXPORT Count epra_find_singletons(const Csr &A, const Csr &At, const bool *usable, Index *rows,
                                  Index *columns) {
    return catch_bad_alloc([&] {
        Array<Index> remaining_counts(A.columns);
        Array<Index> singletons;
        for (Index j = 0; j < A.columns; j++) {
            remaining_counts[j] = usable[j] ? At.length(j) : 0;
            if (remaining_counts[j] == 1) singletons.push_back(j);
        }
        std::vector<bool> is_removed(A.rows);
        Count count = 0;
        for (size_t head = 0; head < singletons.size(); head++) {
            const Index j = singletons[head];
            if (remaining_counts[j] != 1) continue;
            const Index i = *std::find_if(At.index + At.start[j], At.index + At.start[j + 1],
                                          [&](Index row) { return !is_removed[row]; });
            is_removed[i] = true;
            rows[count] = i;
            columns[count++] = j;
            for (Index e = A.start[i]; e < A.start[i + 1]; e++)
                if (--remaining_counts[A.index[e]] == 1) singletons.push_back(A.index[e]);
        }
        return count;
    });
}

// Back substitution: adjusts x[columns[k]] to satisfy rows[k], from the last k to the first. Skips
// a change above `max_relative_change` times |x[columns[k]]|.
EXPORT void epra_substitute_singletons(const Csr &A, Count count, const Index *rows,
                                       const Index *columns, double max_relative_change,
                                       double *x) {
    while (count-- > 0) {
        const Index i = rows[count];
        const Index j = columns[count];
        const Index *const pivot = std::find(A.index + A.start[i], A.index + A.start[i + 1], j);
        const double change = A.dot(i, x) / A.value[pivot - A.index];
        if (std::fabs(change) <= max_relative_change * std::fabs(x[j])) x[j] -= change;
    }
}
