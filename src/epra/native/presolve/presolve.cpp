// The exported presolve kernels: reduce, extract the remaining submatrix, and postsolve.
#include <memory>

#include "presolve/postsolve.hpp"
#include "presolve/rules.hpp"

struct Presolve : NativeObject {
    PostsolveStack stack;
    std::unique_ptr<PresolveRules> rules;
    Presolve(const Csr &A, const Csr &At, const bool *is_free)
        : rules(std::make_unique<PresolveRules>(A, At, is_free, stack)) {}
};

// The indices of A and of At must be sorted.
EXPORT NativeObject *epra_create_presolve(const Csr &A, const Csr &At, const bool *is_free) {
    return create_object<Presolve>(A, At, is_free);
}

// Returns 1 at the fixed point, and then adds the remaining rows, columns and nonzeros to `sizes`.
EXPORT Count epra_advance_presolve(Presolve &presolve, Count max_visits, Count *sizes) {
    return catch_bad_alloc([&] {
        if (!presolve.rules->advance(max_visits)) return 0;
        for (Axis axis : {ROW, COLUMN})
            for (const VectorState &vector : presolve.rules->A.vectors[axis]) {
                sizes[axis] += vector.length > 0;
                if (axis == ROW) sizes[2] += vector.length;
            }
        return 1;
    });
}

// Writes the remaining rows and columns of A, and which of those columns are now free.
EXPORT void epra_get_presolved_indices(const Presolve &presolve, Index *rows, Index *columns,
                                       bool *is_free) {
    const DynamicMatrix &A = presolve.rules->A;
    for (Index i = 0; i < A.original[ROW].rows; i++)
        if (A.length(ROW, i)) *rows++ = i;
    for (Index j = 0; j < A.original[COLUMN].rows; j++) {
        if (!A.length(COLUMN, j)) continue;
        *columns++ = j;
        *is_free++ = A.vectors[COLUMN][j].is_free;
    }
}

// Writes the rows `indices` as CSR, or the columns if `is_by_columns`. `major_map` and `minor_map`
// map the original indices on the two axes to those of the output.
EXPORT void epra_extract_presolved_matrix(const Presolve &presolve, Count is_by_columns,
                                          Count count, const Index *indices, const Index *major_map,
                                          const Index *minor_map, Index *start, Index *index,
                                          double *value) {
    const DynamicMatrix &A = presolve.rules->A;
    const Axis axis = is_by_columns ? COLUMN : ROW;
    Index *const next = start + 1;  // each vector's write offset, which finishes as its end
    start[0] = 0;
    Index total = 0;
    for (Count k = 0; k < count; k++) {
        next[k] = total;
        total += A.length(axis, indices[k]);
    }
    parallel_for(count, total, [&](Count k) {
        Index output = next[k];
        A.visit_original(axis, indices[k], [&](Entry entry) {
            index[output] = minor_map[entry.minor];
            value[output++] = entry.value;
        });
        next[k] = output;
    });
    for (const Link &link : A.links.nodes) {
        if (link.value == 0) continue;
        const Index output = next[major_map[link.vector[axis]]]++;
        index[output] = minor_map[link.vector[other_axis(axis)]];
        value[output] = link.value;
    }
}

// Frees everything but the postsolve stack, and drops the reference to A.
EXPORT void epra_release_presolve_matrix(Presolve &presolve) { presolve.rules.reset(); }

EXPORT Count epra_run_postsolve(const Presolve &presolve, Count columns, double *x, double *y,
                                double *s, double tolerance) {
    return catch_bad_alloc([&] { Postsolve(presolve.stack, columns, x, y, s, tolerance); });
}
