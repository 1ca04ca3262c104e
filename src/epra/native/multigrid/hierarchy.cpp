// A multigrid hierarchy for A W² A', built a level at a time, and its V-cycle.

// Rows are short, so setting up a vector loop for each costs more than it saves.
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("no-tree-vectorize")
#endif

#include "multigrid/level.hpp"

using namespace multigrid;

struct Level {
    Smoother smoother;
    SweepMatrix interpolation, restriction;
    Array<double> residual, coarse_b, coarse_x;

    Level(const Matrix &K, const Index *is_coarse, const Matrix &P, const Matrix &R)
        : smoother(K, is_coarse), interpolation(P), restriction(R), residual(K.rows()),
          coarse_b(R.rows()), coarse_x(R.rows()) {}
};

struct Hierarchy : NativeObject {
    std::vector<Level> levels;
    std::optional<DenseFactor> factor;
    Matrix K, strong;  // of the coarsest level so far
    Array<double> scaled;

    // K = S A W² A' S, with `diagonal` as its diagonal. S = diag(scale) is 0 in an excluded row.
    Hierarchy(const Csr &A, const Csr &At, const double *scale, const double *w,
              const double *diagonal)
        : scaled(A.rows) {
        const auto emit_terms = [&](Count i, auto add) {
            add(Index(i), diagonal[i]);
            if (scale[i] == 0) return;
            for (Index k = A.start[i]; k < A.start[i + 1]; k++) {
                const Index j = A.index[k];
                if (w[j] == 0) continue;
                const double factor = scale[i] * A.value[k] * w[j];
                for (Index l = At.start[j]; l < At.start[j + 1]; l++)
                    if (const Index row = At.index[l]; row != i && scale[row] != 0)
                        add(row, factor * (scale[row] * At.value[l] * w[j]));
            }
        };
        auto finest = accumulate_matrix(A.rows, A.rows, A.nonzeros() + A.rows, INT32_MAX - A.rows,
                                        emit_terms);
        if (!finest) throw std::length_error("more entries than an index can count");
        K = std::move(*finest);
    }

    bool coarsen(const Matrix &P, const Index *is_coarse, Count max_nonzeros) {
        strong = Matrix();
        const Matrix R = transpose(P);
        auto coarse = multiply_matrices(K, P, max_nonzeros);
        if (coarse) coarse = multiply_matrices(R, *coarse, max_nonzeros);
        if (!coarse) return false;
        levels.emplace_back(K, is_coarse, P, R);
        K = std::move(*coarse);
        return true;
    }

    void apply_cycle(size_t depth, const double *b, double *x) {
        if (depth == levels.size()) {
            if (factor) factor->solve(b, x);
            return;
        }
        Level &level = levels[depth];
        double *const residual = level.residual.data();
        double *const coarse_b = level.coarse_b.data();
        double *const coarse_x = level.coarse_x.data();
        level.smoother.presmooth(b, x, residual);
        level.restriction.multiply_all(residual, [=](Index i, double sum) { coarse_b[i] = sum; });
        apply_cycle(depth + 1, coarse_b, coarse_x);
        level.interpolation.multiply_all(coarse_x, [=](Index i, double sum) { x[i] += sum; });
        level.smoother.postsmooth(b, x, residual);
    }
};

EXPORT NativeObject *epra_create_hierarchy(const Csr &A, const Csr &At, const double *scale,
                                           const double *w, const double *diagonal) {
    return create_object<Hierarchy>(A, At, scale, w, diagonal);
}

EXPORT Count epra_count_coarsest_nonzeros(const Hierarchy &hierarchy) {
    return hierarchy.K.nonzeros();
}

// Writes the pattern of the coarsest level's strong connections, and that of its transpose.
EXPORT Count epra_find_strong_connections(Hierarchy &hierarchy, double threshold, Index *start,
                                          Index *index, Index *transposed_start,
                                          Index *transposed_index) {
    return catch_bad_alloc([&] {
        const Matrix &S = hierarchy.strong = extract_strong_connections(hierarchy.K, threshold);
        const Matrix T = transpose(S);
        std::copy(S.start.begin(), S.start.end(), start);
        std::copy(S.index.begin(), S.index.end(), index);
        std::copy(T.start.begin(), T.start.end(), transposed_start);
        std::copy(T.index.begin(), T.index.end(), transposed_index);
    });
}

// Adds a Ruge-Stüben level. Returns 0 on breakdown, or if a product exceeds `max_nonzeros`.
EXPORT Count epra_add_classical_level(Hierarchy &hierarchy, const Index *is_coarse,
                                      Count max_nonzeros) {
    return catch_bad_alloc([&] {
        const auto P = build_direct_interpolation(hierarchy.K, hierarchy.strong, is_coarse);
        return P && hierarchy.coarsen(*P, is_coarse, max_nonzeros);
    });
}

// Adds a level with this `interpolation`. Returns 0 if a product exceeds `max_nonzeros`.
EXPORT Count epra_add_aggregation_level(Hierarchy &hierarchy, const Csr &interpolation,
                                        Count max_nonzeros) {
    return catch_bad_alloc([&] {
        Matrix P;
        P.columns = interpolation.columns;
        P.start.assign(interpolation.start, interpolation.start + interpolation.rows + 1);
        P.index.assign(interpolation.index, interpolation.index + interpolation.nonzeros());
        P.value.assign(interpolation.value, interpolation.value + interpolation.nonzeros());
        return hierarchy.coarsen(P, nullptr, max_nonzeros);
    });
}

// Relaxes `candidates` on the coarsest level, and writes that level's `diagonal`.
EXPORT void epra_relax_candidates(const Hierarchy &hierarchy, Count sweeps, double *candidates,
                                  double *diagonal) {
    relax_candidates(hierarchy.K, sweeps, candidates, diagonal);
}

// Writes the coarsest level's pattern without explicit zeros. `index` needs one spare element.
EXPORT void epra_get_coarsest_pattern(const Hierarchy &hierarchy, Index *start, Index *index) {
    Index end = start[0] = 0;
    for (Count i = 0; i < hierarchy.K.rows(); i++) {
        hierarchy.K.for_each_in_row(i, [&](Index j, double entry) {
            index[end] = j;
            end += entry != 0;
        });
        start[i + 1] = end;
    }
}

// Ends the setup. The coarsest level is factored if `is_factored`, and otherwise only smoothed.
EXPORT Count epra_finalize_hierarchy(Hierarchy &hierarchy, Count is_factored) {
    return catch_bad_alloc([&] {
        if (is_factored) hierarchy.factor.emplace(hierarchy.K);
        else hierarchy.levels.emplace_back(hierarchy.K, nullptr, Matrix(), Matrix());
        hierarchy.K = hierarchy.strong = Matrix();
    });
}

// x = gain S M⁻¹ S r.
EXPORT void epra_apply_v_cycle(Hierarchy &hierarchy, const double *scale, double gain,
                               const double *r, double *x) {
    const Count size = Count(hierarchy.scaled.size());
    double *const b = hierarchy.scaled.data();
    parallel_for(size, size, [=](Count i) { b[i] = scale[i] * r[i]; });
    hierarchy.apply_cycle(0, b, x);
    parallel_for(size, size, [=](Count i) { x[i] *= gain * scale[i]; });
}
