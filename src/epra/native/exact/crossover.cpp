// Crossover: primal pushes that move a point x of a cone towards an extreme ray.
//
// An elimination leaves some columns superbasic, and each gives a kernel vector. A step along it
// zeroes an entry. If that entry is basic, the vector is kept as an eta vector, to cancel the entry
// in later ones. With x near 1, the entry that reaches 0 first decreases fastest, for stability.
#include <queue>

#include "exact/elimination.hpp"

namespace exact {
namespace {

using Term = RowTerm<double>;
using Terms = std::vector<Term>;

constexpr double CANCELLATION_TOLERANCE = 1e-11;  // relative to the terms of a sum
constexpr double ZERO_TOLERANCE = 1e-12;  // of an entry before the step
constexpr double HARRIS_TOLERANCE = 1e-12;  // past 0, which allows a larger pivot (Harris, 1973)
constexpr double MAX_SAFE_STEP = 10;  // per entry; a longer step would magnify errors
constexpr double MIN_NORM_FRACTION = 0.5;
constexpr double MAX_GROWTH = 1e5;  // beyond it the column scaling is no longer valid
constexpr Count MAX_ETA_WORK_RATIO = 2;  // beyond it a new elimination is cheaper

// A sparse vector that accumulates terms, and drops sums that cancel.
class SparseAccumulator {
    std::vector<double> values, magnitudes;
    std::vector<Index> touched;

  public:
    explicit SparseAccumulator(Count length) : values(length), magnitudes(length) {}

    // Returns true if this is the first term of entry j.
    bool add(Index j, double term) {
        if (term == 0) return false;
        const bool is_new = magnitudes[j] == 0;
        if (is_new) touched.push_back(j);
        values[j] += term;
        magnitudes[j] += std::fabs(term);
        return is_new;
    }

    double get(Index j) const {
        return std::fabs(values[j]) > CANCELLATION_TOLERANCE * magnitudes[j] ? values[j] : 0;
    }

    Terms extract_terms() {
        Terms terms;
        for (const Index j : touched) {
            if (const double value = get(j)) terms.push_back({j, value});
            values[j] = 0;
            magnitudes[j] = 0;
        }
        touched.clear();
        return terms;
    }
};

class Crossover : public FieldElimination<FloatField> {
  public:
    Crossover(const Csr &A, double min_pivot, double *x, const double *costs, const double *normal,
              const bool *is_free)
        : FieldElimination(A, FloatField{min_pivot}), x(x), column_count(Index(A.columns)),
          costs(costs), normal(normal), is_free(is_free), accumulator(A.columns),
          eta_of(A.columns, NONE) {}

    bool advance(Count max_work, Count *sizes) override {
        if (!is_eliminated) {
            if (!FieldElimination::advance(max_work, sizes)) return false;
            prepare_pushes();
        }
        while (has_pending_pushes() && elimination.work + work < max_work) {
            const Index j = superbasic.back();
            superbasic.pop_back();
            push_variable(j, apply_etas(compute_kernel_vector(j)));
        }
        sizes[1] = elimination.work + work;
        sizes[2] = elimination.estimate_bytes() + Count(sizeof(Term)) * eta_nonzeros;
        return !has_pending_pushes();
    }

  private:
    struct Eta {
        Index column;
        Terms terms;  // 1 in `column`, and 0 in the columns of earlier etas
    };
    struct BlockingEntry {
        Term term;
        double length = INFINITY;
    };

    double *const x;
    const Index column_count;
    const double *const costs, *const normal;
    const bool *const is_free;
    SparseAccumulator accumulator;
    std::vector<Terms> upper_columns;  // by column, its entries in the pivot rows over their pivots
    std::vector<Index> superbasic;  // a stack
    std::vector<Eta> etas;
    std::vector<Index> eta_of;
    double cost = 0, norm = 0;  // costs·x and normal·x
    Count work = 0, eta_work = 0, eta_nonzeros = 0;
    bool is_eliminated = false, has_excess_growth = false;

    bool has_pending_pushes() const {
        const bool is_stale = has_excess_growth || eta_work > MAX_ETA_WORK_RATIO * elimination.work;
        return superbasic.size() > 1 && !is_stale;
    }

    void prepare_pushes() {
        const Echelon<FloatField> &echelon = elimination.echelon;
        is_eliminated = true;
        upper_columns.resize(column_count);
        std::vector<bool> is_pivot(column_count);
        for (Index k = 0; k < Index(echelon.rows.size()); k++) {
            is_pivot[echelon.columns[k]] = true;
            for (Count e = echelon.start[k]; e < echelon.start[k + 1]; e++) {
                const Term &term = echelon.terms[e];
                upper_columns[term.column].push_back({k, term.value * echelon.pivot_inverses[k]});
            }
        }
        for (Index j = 0; j < column_count; j++) {
            if (!is_pivot[j]) superbasic.push_back(j);
        }
        // The longest column is never pushed, and so takes part in no step.
        const auto is_longer = [&](Index i, Index j) {
            return upper_columns[i].size() > upper_columns[j].size();
        };
        std::stable_sort(superbasic.begin(), superbasic.end(), is_longer);
        for (Index j = 0; j < column_count; j++) {
            cost += costs[j] * x[j];
            norm += normal[j] * x[j];
        }
    }

    // Returns the kernel vector that is 1 in superbasic column j and 0 in the others.
    Terms compute_kernel_vector(Index j) {
        const Array<Index> &pivot_columns = elimination.echelon.columns;
        std::priority_queue<Index> pending;
        const auto scatter_column = [&](Index column) {
            const double value = accumulator.get(column);
            work += 1 + Count(upper_columns[column].size());
            for (const auto &[k, entry] : upper_columns[column]) {
                if (accumulator.add(pivot_columns[k], -value * entry)) pending.push(k);
            }
        };
        accumulator.add(j, 1);
        scatter_column(j);
        while (!pending.empty()) {
            const Index k = pending.top();
            pending.pop();
            scatter_column(pivot_columns[k]);
        }
        return accumulator.extract_terms();
    }

    // Returns `vector` with the entries cancelled that earlier steps have zeroed.
    Terms apply_etas(const Terms &vector) {
        std::priority_queue<Index, std::vector<Index>, std::greater<Index>> pending;
        const auto add = [&](const Terms &terms, double factor) {
            for (const auto &[column, value] : terms) {
                const bool is_new = accumulator.add(column, factor * value);
                if (is_new && eta_of[column] != NONE) pending.push(eta_of[column]);
            }
        };
        add(vector, 1);
        while (!pending.empty()) {
            const Eta &eta = etas[pending.top()];
            pending.pop();
            const double factor = -accumulator.get(eta.column);
            if (factor == 0) continue;
            add(eta.terms, factor);
            work += Count(eta.terms.size());
            eta_work += Count(eta.terms.size());
        }
        return accumulator.extract_terms();
    }

    // Harris's ratio test: of the entries that reach 0 about first in direction `sense`, returns
    // the fastest decreasing.
    BlockingEntry run_ratio_test(const Terms &vector, double sense) const {
        const auto is_decreasing = [&](const Term &term) {
            return !is_free[term.column] && sense * term.value < 0;
        };
        double max_step = INFINITY;
        for (const Term &term : vector) {
            if (is_decreasing(term))
                max_step =
                    std::min(max_step, (x[term.column] + HARRIS_TOLERANCE) / std::fabs(term.value));
        }
        BlockingEntry first;
        for (const Term &term : vector) {
            if (!is_decreasing(term) || std::fabs(term.value) <= std::fabs(first.term.value))
                continue;
            const double length = x[term.column] / std::fabs(term.value);
            if (length <= max_step) first = {term, length};
        }
        return first;
    }

    // Moves x[j] towards 0, which is a short step. Moves it the other way if that step is short too
    // and lowers cost / norm, or if the first would leave under MIN_NORM_FRACTION of the norm.
    void push_variable(Index j, Terms vector) {
        double d_cost = 0, d_norm = 0, largest = 0;
        for (const auto &[column, value] : vector) {
            d_cost += costs[column] * value;
            d_norm += normal[column] * value;
            largest = std::max(largest, std::fabs(value));
        }
        const double toward_zero = x[j] < 0 ? 1 : -1;
        BlockingEntry blocking = run_ratio_test(vector, toward_zero);
        if (std::fabs(x[j]) <= blocking.length) blocking = {{j, 1}, std::fabs(x[j])};
        double length = toward_zero * blocking.length;
        const bool shrinks_norm = norm + length * d_norm < MIN_NORM_FRACTION * norm;
        if (shrinks_norm || toward_zero * (d_cost * norm - d_norm * cost) > 0) {
            const BlockingEntry opposite = run_ratio_test(vector, -toward_zero);
            if (shrinks_norm && opposite.length == INFINITY)
                return replace_point(vector, -toward_zero);
            if (shrinks_norm || opposite.length * largest <= MAX_SAFE_STEP) {
                blocking = opposite;
                length = -toward_zero * opposite.length;
            }
        }
        take_step(vector, length);
        cost += length * d_cost;
        norm += length * d_norm;
        if (blocking.term.column != j) add_eta(blocking.term, std::move(vector));
    }

    void take_step(const Terms &vector, double length) {
        for (const auto &[column, value] : vector) {
            const double new_value = x[column] + length * value;
            const double magnitude = is_free[column] ? std::fabs(new_value) : new_value;
            x[column] = magnitude > ZERO_TOLERANCE * std::fabs(x[column]) ? new_value : 0;
            has_excess_growth |= magnitude > MAX_GROWTH;
        }
    }

    void add_eta(Term blocking, Terms vector) {
        for (Term &term : vector) term.value /= blocking.value;
        eta_nonzeros += Count(vector.size());
        eta_of[blocking.column] = Index(etas.size());
        etas.push_back({blocking.column, std::move(vector)});
    }

    // `sense` times `vector` is itself a point of the cone, and a better one.
    void replace_point(const Terms &vector, double sense) {
        std::fill_n(x, column_count, 0.0);
        for (const auto &[column, value] : vector) x[column] = sense * value;
        superbasic.clear();
    }
};

}  // namespace

// `epra_advance_elimination` moves x, in place.
EXPORT NativeObject *epra_create_crossover(const Csr &A, double min_pivot, double *x,
                                           const double *costs, const double *normal,
                                           const bool *is_free) {
    return create_object<Crossover>(A, min_pivot, x, costs, normal, is_free);
}

}  // namespace exact
