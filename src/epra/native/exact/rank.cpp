// The exported elimination kernels: advance, get the pivots, and sample kernel vectors.
#include "exact/elimination.hpp"

namespace exact {

EXPORT NativeObject *epra_create_modular_elimination(const Csr &A, Count prime, Count is_decimal) {
    return create_object<FieldElimination<PrimeField>>(A, PrimeField(uint64_t(prime), is_decimal));
}

EXPORT NativeObject *epra_create_float_elimination(const Csr &A, double min_pivot) {
    return create_object<FieldElimination<FloatField>>(A, FloatField{min_pivot});
}

// Returns 1 at the end. `sizes` receives the pivot count, the work and the bytes so far.
EXPORT Count epra_advance_elimination(IncrementalElimination &state, Count max_work, Count *sizes) {
    return catch_bad_alloc([&] { return state.advance(max_work, sizes); });
}

EXPORT void epra_get_elimination_pivots(const IncrementalElimination &state, Index *rows,
                                        Index *columns) {
    state.get_pivots(rows, columns);
}

EXPORT void epra_sample_kernel_vector(const FieldElimination<PrimeField> &state, Count seed,
                                      Count columns, uint64_t *x) {
    const PrimeField &field = state.elimination.field;
    const uint64_t salt = mix_bits(uint64_t(seed));
    for (Count j = 0; j < columns; j++) x[j] = 1 + mix_bits(salt + uint64_t(j)) % (field.prime - 1);
    state.elimination.echelon.back_substitute(field, x);
    for (Count j = 0; j < columns; j++) x[j] = field.to_integer(x[j]);
}

// Marks the rows of A whose product with x is nonzero modulo the prime.
EXPORT void epra_find_violated_rows(const FieldElimination<PrimeField> &state, const Csr &A,
                                    const uint64_t *x, bool *is_violated) {
    const PrimeField &field = state.elimination.field;
    for (Count i = 0; i < A.rows; i++) {
        uint64_t sum = 0;
        for (Index e = A.start[i]; e < A.start[i + 1]; e++)
            sum = field.subtract(sum, field.multiply(field.from_double(A.value[e]), x[A.index[e]]));
        is_violated[i] = sum != 0;
    }
}

}  // namespace exact
