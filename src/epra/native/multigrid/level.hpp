// One level of algebraic multigrid: its smoother, its interpolation and the coarsest solve.
#pragma once
#include <array>

#include "multigrid/matrix.hpp"

namespace multigrid {

// Groups of mutually independent rows, which can be processed in parallel.
struct RowGroups {
    Array<Index> rows, start;

    explicit RowGroups(Count size) : rows(size), start{0, Index(size)} {
        std::iota(rows.begin(), rows.end(), 0);
    }

    // One group per color.
    explicit RowGroups(const Array<Index> &color) : rows(color.size()), start(1, 0) {
        for (const Index c : color) {
            if (size_t(c) + 2 > start.size()) start.resize(c + 2, 0);
            start[c]++;
        }
        std::partial_sum(start.begin(), start.end(), start.begin());
        for (size_t i = color.size(); i-- > 0;) rows[--start[color[i]]] = Index(i);
    }

    Count size() const { return Count(start.size()) - 1; }
};

// A matrix stored by row groups. Rows are short, so a mispredicted loop exit costs more than their
// arithmetic. Hence each window of rows within a group is sorted by length.
class SweepMatrix {
  public:
    SweepMatrix() : groups(Count(0)) {}

    // The entries (i, j) of M for which keep(i, j) holds.
    template <class Keep>
    SweepMatrix(const Matrix &M, const RowGroups &row_groups, Keep keep) : groups(row_groups) {
        Array<Index> length(M.rows(), 0);
        for (Count i = 0; i < M.rows(); i++)
            M.for_each_in_row(i, [&](Index j, double) { length[i] += keep(i, j); });
        for (Count g = 0; g < groups.size(); g++)
            for (Count begin = groups.start[g]; begin < groups.start[g + 1]; begin += WINDOW_SIZE)
                sort_window(begin, std::min<Count>(WINDOW_SIZE, groups.start[g + 1] - begin),
                            length);
        const Count entries = std::accumulate(length.begin(), length.end(), Count(0));
        start.reserve(M.rows() + 1);
        index.resize(entries + 1);  // an entry is written before it is known to be kept
        value.resize(entries + 1);
        Index end = 0;
        for (const Index i : groups.rows) {
            M.for_each_in_row(i, [&](Index j, double entry) {
                index[end] = j;
                value[end] = entry;
                end += keep(i, j);
            });
            start.push_back(end);
        }
    }

    explicit SweepMatrix(const Matrix &M)
        : SweepMatrix(M, RowGroups(M.rows()), [](Count, Count) { return true; }) {}

    // Each method calls consume(i, M[i] x). In the two that run group by group, it may write x[i].
    template <class Consume> void multiply_all(const double *x, Consume consume) const {
        multiply_range(0, groups.rows.size(), x, consume);
    }
    template <class Consume> void multiply_forward(const double *x, Consume consume) const {
        for (Count g = 0; g < groups.size(); g++)
            multiply_range(groups.start[g], groups.start[g + 1], x, consume);
    }
    template <class Consume> void multiply_backward(const double *x, Consume consume) const {
        for (Count g = groups.size(); g-- > 0;)
            multiply_range(groups.start[g], groups.start[g + 1], x, consume);
    }

  private:
    static constexpr Count WINDOW_SIZE = 2048;  // rows whose part of x stays in the cache
    static constexpr Index MAX_SORT_KEY = 63;  // longer rows sort as equal

    RowGroups groups;
    Array<Index> start{0}, index;
    Array<double> value;

    void sort_window(Count begin, Count size, const Array<Index> &length) {
        std::array<Index, WINDOW_SIZE> unsorted;
        std::array<Index, MAX_SORT_KEY + 2> position{};
        Index *const rows = groups.rows.data() + begin;
        std::copy_n(rows, size, unsorted.begin());
        for (Count k = 0; k < size; k++)
            position[std::min(length[unsorted[k]], MAX_SORT_KEY) + 1]++;
        std::partial_sum(position.begin(), position.end(), position.begin());
        for (Count k = 0; k < size; k++)
            rows[position[std::min(length[unsorted[k]], MAX_SORT_KEY)]++] = unsorted[k];
    }

    template <class Consume>
    void multiply_range(Count begin, Count end, const double *x, Consume consume) const {
        const Csr M{end - begin, 0, start.data() + begin, index.data(), value.data()};
        const Index *const rows = groups.rows.data() + begin;
        const Count work = start[end] - start[begin] + M.rows;
        parallel_for(M.rows, work, [=](Count k) { consume(rows[k], M.dot(k, x)); });
    }
};

// Returns the off-diagonal K_ij < 0 with -K_ij >= `threshold` times the largest -K_ik of the row.
inline Matrix extract_strong_connections(const Matrix &K, double threshold) {
    Matrix S;
    S.columns = K.columns;
    S.start.reserve(K.rows() + 1);
    S.index.resize(K.nonzeros());
    S.value.resize(K.nonzeros());
    Index end = 0;
    for (Count i = 0; i < K.rows(); i++) {
        double min_entry = 0;
        K.for_each_in_row(
            i, [&](Index j, double entry) { min_entry = std::min(min_entry, j == i ? 0 : entry); });
        K.for_each_in_row(i, [&](Index j, double entry) {
            S.index[end] = j;
            S.value[end] = entry;
            end += (j != i) & (entry < 0) & (entry <= threshold * min_entry);
        });
        S.start.push_back(end);
    }
    S.index.resize(end);
    S.value.resize(end);
    return S;
}

// A fine row distributes its negative entries over its strong coarse neighbors, and lumps the
// positive ones into its diagonal. Returns nullopt if a weight is not finite.
inline std::optional<Matrix> build_direct_interpolation(const Matrix &K, const Matrix &strong,
                                                        const Index *is_coarse) {
    Array<Index> coarse_index(K.rows() + 1, 0);
    std::partial_sum(is_coarse, is_coarse + K.rows(), coarse_index.begin() + 1);
    Matrix P;
    P.columns = coarse_index.back();
    for (Count i = 0; i < K.rows(); i++) {
        if (is_coarse[i]) {
            P.append(coarse_index[i], 1);
        } else {
            double negative = 0, positive = 0, strong_sum = 0;
            K.for_each_in_row(i, [&](Index, double entry) {
                negative += std::min(entry, 0.0);
                positive += std::max(entry, 0.0);
            });
            strong.for_each_in_row(
                i, [&](Index j, double entry) { strong_sum += is_coarse[j] * entry; });
            strong.for_each_in_row(i, [&](Index j, double entry) {
                if (is_coarse[j])
                    P.append(coarse_index[j], -(negative / positive) * (entry / strong_sum));
            });
        }
        P.end_row();
    }
    const auto is_finite = [](double weight) { return std::isfinite(weight); };
    if (!std::all_of(P.value.begin(), P.value.end(), is_finite)) return std::nullopt;
    return P;
}

// Greedy coloring. Coarse rows get the first colors: a sweep that ends on the fine rows leaves an
// error in the range of interpolation.
inline Array<Index> color_rows(const Matrix &K, const Index *is_coarse) {
    Array<Index> color(K.rows(), -1), forbidden_for(K.rows() + 2, -1);  // indexed by color + 1
    Index color_count = 0;
    for (const Index kind : {1, 0}) {
        const Index first = color_count;
        for (Index i = 0; i < K.rows(); i++) {
            if ((is_coarse ? is_coarse[i] : 0) != kind) continue;
            K.for_each_in_row(i, [&](Index j, double) { forbidden_for[color[j] + 1] = i; });
            Index c = first;
            while (forbidden_for[c + 1] == i) c++;
            color[i] = c;
            color_count = std::max(color_count, c + 1);
        }
    }
    return color;
}

// Multicolor Gauss-Seidel: forward in presmoothing, backward in postsmoothing.
class Smoother {
  public:
    Smoother(const Matrix &K, const Index *is_coarse) : inverse(K.rows(), 0.0) {
        const Array<Index> color = color_rows(K, is_coarse);
        const RowGroups groups(color);
        lower = SweepMatrix(K, groups, [&](Count i, Count j) { return color[j] < color[i]; });
        upper = SweepMatrix(K, groups, [&](Count i, Count j) { return color[j] > color[i]; });
        for (Count i = 0; i < K.rows(); i++)
            K.for_each_in_row(i, [&](Index j, double entry) {
                if (j == i && entry > 0) inverse[i] = 1 / entry;
            });
    }

    // Starts from x = 0, so that the residual is -upper x.
    void presmooth(const double *b, double *x, double *residual) const {
        const double *const scale = inverse.data();
        lower.multiply_forward(x, [=](Index i, double sum) { x[i] = scale[i] * (b[i] - sum); });
        upper.multiply_all(x, [=](Index i, double sum) { residual[i] = -sum; });
    }

    void postsmooth(const double *b, double *x, double *rhs) const {
        const double *const scale = inverse.data();
        lower.multiply_all(x, [=](Index i, double sum) { rhs[i] = b[i] - sum; });
        upper.multiply_backward(x, [=](Index i, double sum) { x[i] = scale[i] * (rhs[i] - sum); });
    }

  private:
    Array<double> inverse;
    SweepMatrix lower, upper;
};

// Dense L D L' of the coarsest level. Pivots at the level of rounding error are skipped.
class DenseFactor {
  public:
    explicit DenseFactor(const Matrix &K) : n(K.rows()), Lt(n * n, 0.0), inverse(n, 0.0) {
        constexpr double PIVOT_TOLERANCE = 1e-14;
        Array<double> min_pivots(n);
        for (Count i = 0; i < n; i++) {
            K.for_each_in_row(i, [&](Index j, double entry) { Lt[i * n + j] = entry; });
            min_pivots[i] = PIVOT_TOLERANCE * std::fabs(Lt[i * n + i]);
        }
        for (Count k = 0; k < n; k++) {
            double *const row = &Lt[k * n];
            if (row[k] > min_pivots[k]) inverse[k] = 1 / row[k];
            for (Count i = k + 1; i < n; i++) {
                const double factor = row[i] * inverse[k];
                if (factor != 0)
                    for (Count j = i; j < n; j++) Lt[i * n + j] -= factor * row[j];
                row[i] = Lt[i * n + k] = factor;  // L too, so that both solves run along rows
            }
        }
    }

    void solve(const double *b, double *x) const {
        std::copy_n(b, n, x);
        for (Count k = 0; k < n; k++) subtract_row(x[k], k, k + 1, n, x);
        for (Count k = 0; k < n; k++) x[k] *= inverse[k];
        for (Count k = n; k-- > 0;) subtract_row(x[k], k, 0, k, x);
    }

  private:
    Count n;
    Array<double> Lt, inverse;

    void subtract_row(double factor, Count row, Count begin, Count end, double *x) const {
        for (Count j = begin; j < end; j++) x[j] -= factor * Lt[row * n + j];
    }
};

constexpr Count CANDIDATE_COUNT = 6;  // the number of rigid-body modes in 3D

// Gauss-Seidel on K X = 0, which leaves the algebraically smooth part of X. X is row-major.
// Its columns are the near-nullspace candidates of adaptive aggregation (Brezina et al., 2004).
VECTORIZED inline void relax_candidates(const Matrix &K, Count sweeps, double *X,
                                        double *diagonal) {
    parallel_for(K.rows(), K.nonzeros(), [&](Count i) {
        diagonal[i] = 0;
        K.for_each_in_row(i, [&](Index j, double entry) { diagonal[i] += j == i ? entry : 0; });
    });
    for (Count sweep = 0; sweep < sweeps; sweep++)
        for (Count k = 0; k < K.rows(); k++) {
            const Count i = sweep % 2 ? K.rows() - 1 - k : k;
            double sums[CANDIDATE_COUNT] = {};
            K.for_each_in_row(i, [&](Index j, double entry) {
                for (Count c = 0; c < CANDIDATE_COUNT; c++)
                    sums[c] += entry * X[j * CANDIDATE_COUNT + c];
            });
            const double inverse = diagonal[i] > 0 ? 1 / diagonal[i] : 0;
            for (Count c = 0; c < CANDIDATE_COUNT; c++)
                X[i * CANDIDATE_COUNT + c] -= inverse * sums[c];
        }
}

}  // namespace multigrid
