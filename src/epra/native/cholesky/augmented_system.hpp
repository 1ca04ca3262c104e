// The system [[Δ, A], [A', -W⁻²]] for one set of weights, with its leaves eliminated, and the
// panels that store its factor.
#pragma once
#include <memory>
#include <numeric>

#include "cholesky/dense.hpp"
#include "cholesky/layout.hpp"

template <class T> struct Panel : DenseView<T> {
    Index first;
    Index width;
    Index height;
    const Index *rows;
};

template <class T> class Panels {
  public:
    const Layout &layout;
    Array<T> pivots;
    Array<T> pivot_inverses;

    explicit Panels(const Layout &layout)
        : layout(layout), pivots(layout.size()), pivot_inverses(layout.size()),
          size(layout.panel_start.back() + TILE_ROWS),
          values(HugePageAllocator<T>().allocate(size)) {
        std::fill_n(values + size - TILE_ROWS, TILE_ROWS, T(0));
    }
    Panels(const Panels &) = delete;
    ~Panels() { HugePageAllocator<T>().deallocate(values, size); }

    Panel<T> operator[](Index s) const {
        return {{values + layout.panel_start[s], layout.height(s)},
                layout.first[s],
                layout.width(s),
                layout.height(s),
                &layout.rows[layout.rows_start[s]]};
    }

  private:
    size_t size;
    T *values;  // uninitialized, so that the thread that fills a panel touches its pages first
};

template <class T> class AugmentedSystem {
  public:
    const BipartiteGraph bipartite;
    Array<double> w;
    // By pivot, the diagonal entry before elimination, which also bounds the pivot's magnitude from
    // below in exact arithmetic. 0 marks a vertex of zero weight, which is skipped.
    Array<double> own_diagonal;
    Array<double> diagonal;  // of A W² A'
    Array<T> leaf_inverses;  // by row; 0 unless the row is a leaf

    AugmentedSystem(const BipartiteGraph &bipartite, const Layout &layout)
        : bipartite(bipartite), w(bipartite.A.columns), own_diagonal(layout.size()),
          diagonal(bipartite.rows()),
          leaf_inverses(layout.leaf_rows.empty() ? 0 : bipartite.rows()), layout(layout),
          coefficients(layout.leaves.size()), leaf_values(layout.leaf_sources.size()) {}

    // Δ is `delta` times a row's diagonal, plus `late_delta` times the part of it from columns that
    // are eliminated after the row: their pivots grow by the inverse of that fraction. Terms that
    // `cancelled` when the row was formed count too, so that their rounding error stays below Δ.
    void set_weights(const double *weights, const double *cancelled, double delta,
                     double late_delta) {
        std::copy(weights, weights + w.size(), w.begin());
        parallel_for(bipartite.rows(), bipartite.A.nonzeros(), [&](Count i) {
            set_row(Index(i), cancelled ? cancelled[i] : 0, delta, late_delta);
        });
        for (Index k : layout.column_pivots) {
            const double weight = w[layout.order[k] - bipartite.rows()];
            own_diagonal[k] = weight > MIN_WEIGHT ? -1 / (weight * weight) : 0;
        }
        parallel_for(Count(coefficients.size()), Count(leaf_values.size()), [&](Count leaf) {
            const double *values = bipartite.values(layout.leaves[leaf]);
            coefficients[leaf] = get_leaf_coefficient(layout.leaves[leaf]);
            for (Index e = layout.leaf_start[leaf]; e < layout.leaf_start[leaf + 1]; e++)
                leaf_values[e] = values[layout.leaf_sources[e]];
        });
        if (!layout.dense_leaves.empty()) multiply_dense_leaves();
    }

    // Fills `panel` with the system's entries. `local_row` maps a pivot to its row in the panel.
    VECTORIZED void assemble(const Panel<T> &panel, const Index *local_row) const {
        std::fill(panel.values, panel.column(panel.width), T(0));
        for (Index c = 0; c < panel.width; c++) {
            const Index k = panel.first + c;
            T *const column = panel.column(c);
            add_original_entries(k, column, local_row);
            add_tails(k, column, local_row);
            const Index dense_index = k - (layout.size() - layout.dense_size);
            if (dense_index < 0 || gram.empty()) continue;
            const T *products = &gram[Count(dense_index) * layout.dense_size + dense_index];
            for (Index r = c; r < panel.height; r++) column[r] -= products[panel.rows[r] - k];
        }
    }

  private:
    static constexpr double MIN_WEIGHT = 1e-150;
    static constexpr Index BATCH_SIZE = 96;  // of dense leaves

    const Layout &layout;
    Array<T> coefficients;
    Array<double> leaf_values;
    Array<T> gram;  // minus the sum over the dense leaves

    void set_row(Index i, double cancelled, double delta, double late_delta) {
        const Csr &A = bipartite.A;
        const Index *position = layout.position.data() + bipartite.rows();
        const Index pivot = layout.position[i];
        double early_sum = 0;
        double late_sum = 0;
        for (Index e = A.start[i]; e < A.start[i + 1]; e++) {
            const double term = A.value[e] * w[A.index[e]];
            const bool is_late = position[A.index[e]] > pivot;
            early_sum += is_late ? 0 : term * term;
            late_sum += is_late ? term * term : 0;
        }
        diagonal[i] = early_sum + late_sum;
        const bool has_weight = diagonal[i] > MIN_WEIGHT * MIN_WEIGHT;
        const double total = diagonal[i] + cancelled * cancelled;
        const double shift = has_weight ? delta * total + late_delta * late_sum : 0;
        if (pivot != LEAF) own_diagonal[pivot] = shift;
        else leaf_inverses[i] = shift > 0 ? T(1) / (T(early_sum) + shift) : T(0);
    }

    T get_leaf_coefficient(Index leaf) const {
        if (bipartite.is_row(leaf)) return T(0) - leaf_inverses[leaf];
        return T(w[leaf - bipartite.rows()]) * w[leaf - bipartite.rows()];
    }

    void add_original_entries(Index k, T *column, const Index *local_row) const {
        const Index vertex = layout.order[k];
        const double weight = bipartite.is_row(vertex) ? 0 : w[vertex - bipartite.rows()];
        column[local_row[k]] =
            weight > MIN_WEIGHT ? T(-1) / (T(weight) * weight) : T(own_diagonal[k]);
        if (layout.column_pivots.empty()) return;
        const double *values = bipartite.values(vertex);
        bipartite.for_each_neighbor(vertex, [&](Index other, Index e) {
            if (layout.position[other] > k) column[local_row[layout.position[other]]] = values[e];
        });
    }

    void add_tails(Index k, T *column, const Index *local_row) const {
        constexpr Index PREFETCH_DISTANCE = 6;
        const Index *pivots = layout.leaf_pivots.data();
        const double *values = leaf_values.data();
        for (Index t = layout.tails_start[k]; t < layout.tails_start[k + 1]; t++) {
            if (size_t(t) + PREFETCH_DISTANCE < layout.tails.size()) {
                __builtin_prefetch(pivots + layout.tails[t + PREFETCH_DISTANCE].begin);
                __builtin_prefetch(values + layout.tails[t + PREFETCH_DISTANCE].begin);
            }
            const Layout::Tail tail = layout.tails[t];
            const T factor = coefficients[tail.leaf] * values[tail.begin];
#pragma GCC unroll 2
            for (Index e = tail.begin; e < tail.end; e++)
                column[local_row[pivots[e]]] += factor * values[e];
        }
    }

    void multiply_dense_leaves() {
        const Count count = Count(layout.dense_leaves.size());
        const Count area = Count(layout.dense_size) * layout.dense_size;
        const Count parts = std::clamp<Count>(count / (4 * BATCH_SIZE), 1, get_thread_limit());
        gram.assign(parts * area, T(0));
        run_chunks(parts, [&](Count part) {
            subtract_leaves(count * part / parts, count * (part + 1) / parts, &gram[part * area]);
        });
        for (Count part = 1; part < parts; part++)
            for (Count e = 0; e < area; e++) gram[e] += gram[part * area + e];
    }

    void subtract_leaves(Count begin, Count end, T *sum) const {
        const Index dense_size = layout.dense_size;
        const Index dense_start = layout.size() - dense_size;
        const std::unique_ptr<SchurUpdater<T>> updater(new SchurUpdater<T>);
        Array<T> batch(Count(dense_size) * BATCH_SIZE + TILE_ROWS);
        Array<Index> offsets(dense_size);
        std::iota(offsets.begin(), offsets.end(), 0);
        const DenseView<T> L{batch.data(), dense_size};
        T factors[BATCH_SIZE];
        for (; begin < end; begin += BATCH_SIZE) {
            const Index count = Index(std::min<Count>(BATCH_SIZE, end - begin));
            std::fill(batch.begin(), batch.end(), T(0));
            for (Index c = 0; c < count; c++) {
                const Index leaf = layout.dense_leaves[begin + c];
                const double *values = bipartite.values(leaf);
                factors[c] = get_leaf_coefficient(leaf);
                bipartite.for_each_neighbor(leaf, [&](Index other, Index e) {
                    const Index pivot = layout.position[other];
                    if (pivot != LEAF) L.column(c)[pivot - dense_start] = values[e];
                });
            }
            for (Index left = 0; left < dense_size; left += MAX_PANEL_WIDTH)
                updater->subtract_product(L.submatrix(left, 0), factors, dense_size - left,
                                          std::min(MAX_PANEL_WIDTH, dense_size - left), count,
                                          offsets.data(),
                                          DenseView<T>{sum, dense_size}.submatrix(left, left));
        }
    }
};
