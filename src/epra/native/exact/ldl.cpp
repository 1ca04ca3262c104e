// The factorization behind the verified bounds on singular values.
#include "exact/double_word.hpp"
#include "ordering/graph.hpp"
#include "ordering/ordering.hpp"

// Up-looking L D L' of K = [[-C, M], [M', -I]] without pivoting, with the quantities that bound its
// rounding error. It is kept simple, since a proof depends on it: see
// verification/singular_values.py.
namespace exact {

// M is the submatrix of A on the rows and columns in `order`.
struct LdlPattern : NativeObject {
    const BipartiteGraph bipartite;
    const Array<Index> order;
    Array<Index> position;  // of each vertex in `order`, or NONE
    Array<Index> parent;  // in the elimination tree
    Array<Index> row_counts;  // of L, excluding the diagonal
    Array<Count> start;  // of each column of L

    LdlPattern(const Csr &A, const Csr &At, const Index *first, Count count)
        : bipartite{A, At}, order(first, first + count), position(bipartite.size(), NONE),
          parent(count, NONE), row_counts(count), start(count + 1) {
        for (Index k = 0; k < size(); k++) position[order[k]] = k;
        Array<Index> seen(count, NONE);
        for (Index k = 0; k < size(); k++)
            for_each_below_diagonal(k, [&](Index j, Index) {
                for (; j != k && seen[j] != k; j = parent[j]) {
                    if (parent[j] == NONE) parent[j] = k;
                    seen[j] = k;
                    start[j + 1]++;
                    row_counts[k]++;
                }
            });
        for (Index k = 0; k < size(); k++) start[k + 1] += start[k];
    }

    Index size() const { return Index(order.size()); }

    // Calls visit(pivot, entry index) for each entry of row k of K left of the diagonal.
    template <class Visit> void for_each_below_diagonal(Index k, Visit visit) const {
        bipartite.for_each_neighbor(order[k], [&](Index other, Index e) {
            if (position[other] != NONE && position[other] < k) visit(position[other], e);
        });
    }
};

struct LdlFactor : NativeObject {
    // Continues for about `work` multiplications. Returns true once it is complete.
    virtual bool advance(Count work) = 0;
    // Writes the pivots, and adds |L||D||L'| `weights` to `sums`. All are indexed by vertex.
    virtual void compute_error_terms(const double *weights, double *vertex_pivots,
                                     double *sums) const = 0;
    // Solves in place. v is indexed by vertex, and gets 0 outside M.
    virtual void solve(double *v) const = 0;
};

template <class T> class TypedLdl : public LdlFactor {
  public:
    // `shifts` holds the diagonals C and I, by vertex.
    TypedLdl(const LdlPattern &pattern, const double *row_tails, const double *column_tails,
             const double *shifts)
        : pattern(pattern), size(pattern.size()), tails{column_tails, row_tails},
          end(pattern.start.begin(), pattern.start.end() - 1), rows(pattern.start.back()),
          values(pattern.start.back()), pivots(size), row(size), reach(size), seen(size, NONE) {
        for (Index k = 0; k < size; k++) pivots[k] = -shifts[pattern.order[k]];
    }

    bool advance(Count work) override {
        for (; next < size && work > 0; next++) work -= factor_row(next);
        return next == size;
    }

    void compute_error_terms(const double *weights, double *vertex_pivots,
                             double *sums) const override {
        for (Index j = 0; j < size; j++) {
            double column = weights[pattern.order[j]];
            for (Count e = pattern.start[j]; e < end[j]; e++)
                column += get_magnitude(values[e]) * weights[pattern.order[rows[e]]];
            const double weight = get_magnitude(pivots[j]) * column;
            vertex_pivots[pattern.order[j]] = double(pivots[j]);
            sums[pattern.order[j]] += weight;
            for (Count e = pattern.start[j]; e < end[j]; e++)
                sums[pattern.order[rows[e]]] += get_magnitude(values[e]) * weight;
        }
    }

    void solve(double *v) const override {
        Array<T> w(size);
        for (Index j = 0; j < size; j++) w[j] = v[pattern.order[j]];
        substitute(w.data());
        std::fill(v, v + pattern.bipartite.size(), 0.0);
        for (Index j = 0; j < size; j++) v[pattern.order[j]] = double(w[j]);
    }

  private:
    const LdlPattern &pattern;
    const Index size;
    const double *const tails[2];  // of a column's entries, and of a row's
    Array<Count> end;  // of each column so far
    Array<Index> rows;
    Array<T> values, pivots, row;
    Array<Index> reach, seen;
    Index next = 0;

    static double get_magnitude(T value) { return std::fabs(double(value)); }

    T get_entry(Index vertex, Index e) const {
        const double value = pattern.bipartite.values(vertex)[e];
        if constexpr (std::is_same_v<T, double>) return value;
        else return T::from_tail(value, tails[pattern.bipartite.is_row(vertex)][e]);
    }

    // Scatters row k of K into `row`, and puts its pattern in L at the end of `reach`, in
    // topological order. Returns the offset of that pattern.
    Index scatter_row(Index k) {
        Index top = size;
        pattern.for_each_below_diagonal(k, [&](Index j, Index e) {
            row[j] = get_entry(pattern.order[k], e);
            Index path = 0;
            for (; j != k && seen[j] != k; j = pattern.parent[j]) {
                seen[j] = k;
                reach[path++] = j;
            }
            while (path) reach[--top] = reach[--path];
        });
        return top;
    }

    // w -= factor × column j. The most expensive columns are contiguous, and have a fast path.
    void subtract_column(Index j, T factor, T *__restrict w) const {
        const Count length = end[j] - pattern.start[j];
        const Index *const indices = rows.data() + pattern.start[j];
        const T *const column = values.data() + pattern.start[j];
        if (length && indices[length - 1] - indices[0] == length - 1) {
            w += indices[0];
            for (Count e = 0; e < length; e++) w[e] = w[e] - column[e] * factor;
        } else {
            for (Count e = 0; e < length; e++) w[indices[e]] = w[indices[e]] - column[e] * factor;
        }
    }

    VECTORIZED Count factor_row(Index k) {
        Count work = 1;
        for (Index top = scatter_row(k); top < size; top++) {
            const Index j = reach[top];
            const T scaled = row[j];
            row[j] = 0;
            subtract_column(j, scaled, row.data());
            const T multiplier = scaled / pivots[j];
            pivots[k] = pivots[k] - multiplier * scaled;
            rows[end[j]] = k;
            values[end[j]++] = multiplier;
            work += end[j] - pattern.start[j];
        }
        return work;
    }

    VECTORIZED void substitute(T *w) const {
        for (Index j = 0; j < size; j++) subtract_column(j, w[j], w);
        for (Index j = size - 1; j >= 0; j--) {
            T sum = w[j] / pivots[j];
            for (Count e = pattern.start[j]; e < end[j]; e++) sum = sum - values[e] * w[rows[e]];
            w[j] = sum;
        }
    }
};

// Writes the pivot position of each vertex in a complete ordering, or -1 for a leaf.
EXPORT void epra_get_pivot_positions(const Ordering &ordering, Index *positions) {
    std::copy_n(ordering.result->position.begin(), ordering.bipartite.size(), positions);
}

EXPORT NativeObject *epra_create_ldl_pattern(const Csr &A, const Csr &At, const Index *order,
                                             Count count) {
    return create_object<LdlPattern>(A, At, order, count);
}

// Writes the number of off-diagonal entries in each row of L, by vertex.
EXPORT void epra_get_ldl_row_counts(const LdlPattern &pattern, double *row_counts) {
    for (Index k = 0; k < pattern.size(); k++) row_counts[pattern.order[k]] = pattern.row_counts[k];
}

EXPORT NativeObject *epra_create_ldl(const LdlPattern &pattern, const double *row_tails,
                                     const double *column_tails, const double *shifts,
                                     Count use_double_word) {
    return use_double_word
               ? create_object<TypedLdl<DoubleWord>>(pattern, row_tails, column_tails, shifts)
               : create_object<TypedLdl<double>>(pattern, row_tails, column_tails, shifts);
}

EXPORT Count epra_advance_ldl(LdlFactor &ldl, Count work) { return ldl.advance(work); }

// `sums` must be 0 on entry.
EXPORT void epra_measure_ldl(const LdlFactor &ldl, const double *weights, double *pivots,
                             double *sums) {
    ldl.compute_error_terms(weights, pivots, sums);
}

EXPORT Count epra_solve_ldl(const LdlFactor &ldl, double *v) {
    return catch_bad_alloc([&] { ldl.solve(v); });
}

}  // namespace exact
