// Projections by a sparse factor, refined by CG in the factor's own precision.
#include "cholesky/ldl.hpp"
#include "cholesky/substitution.hpp"

template <class T> inline T multiply_row(const Csr &A, Count i, const T *x) {
    const Index end = A.start[i + 1];
    Index e = A.start[i];
    T sums[4] = {};
    for (; e + 4 <= end; e += 4)
        for (int lane = 0; lane < 4; lane++) sums[lane] += x[A.index[e + lane]] * A.value[e + lane];
    T sum = e > A.start[i] ? (sums[0] + sums[1]) + (sums[2] + sums[3]) : T(0);
    for (; e < end; e++) sum += x[A.index[e]] * A.value[e];
    return sum;
}

template <class Body> VECTORIZED double sum_range(Count begin, Count end, Body body) {
    double sum = 0;
    for (Count i = begin; i < end; i++) sum += double(body(i));
    return sum;
}

// Sums body(i) in parallel. VECTORIZED, since double-double needs hardware fused multiply-add.
template <class Body> double sum_over(Count size, Count work, Body body) {
    return parallel_sum(size, work,
                        [&](Count begin, Count end) { return sum_range(begin, end, body); });
}

template <class Body> void for_each(Count size, Count work, Body body) {
    sum_over(size, work, [&](Count i) {
        body(i);
        return 0.0;
    });
}

template <class T> class FactorSolver {
  public:
    AugmentedSystem<T> system;
    Panels<T> panels;
    Ldl<T> ldl;

    FactorSolver(const BipartiteGraph &bipartite, const Layout &layout)
        : system(bipartite, layout), panels(layout), ldl(system, panels), substitution(panels),
          layout(layout), v(layout.size()),
          leaf_solution(layout.leaf_rows.empty() ? 0 : bipartite.rows()),
          column_solution(layout.leaf_rows.empty() ? 0 : bipartite.A.columns) {}

    // The forward half of y = M⁻¹r. Returns r'M⁻¹r.
    double solve_forward(const T *r) {
        const BipartiteGraph &bipartite = system.bipartite;
        const Count leaf_count = Count(layout.leaf_rows.size());
        const double leaf_norm_squared = sum_over(leaf_count, leaf_count, [&](Count leaf) {
            const Index i = layout.leaf_rows[leaf];
            leaf_solution[i] = r[i] * system.leaf_inverses[i];
            return r[i] * leaf_solution[i];
        });
        for_each(layout.size(), leaf_count ? bipartite.A.nonzeros() : layout.size(), [&](Count k) {
            const Index vertex = layout.order[k];
            if (bipartite.is_row(vertex)) v[k] = r[vertex];
            else if (!leaf_count) v[k] = 0;
            else
                v[k] = T(0) -
                       multiply_row(bipartite.At, vertex - bipartite.rows(), leaf_solution.data());
        });
        substitution.solve_lower(v.data());
        return leaf_norm_squared + sum_over(layout.size(), layout.size(), [&](Count k) {
                   return v[k] * v[k] * panels.pivot_inverses[k];
               });
    }

    // The backward half of y = M⁻¹r.
    void solve_backward(const T *r, T *y) {
        const BipartiteGraph &bipartite = system.bipartite;
        substitution.solve_upper(v.data());
        if (!column_solution.empty())
            for (Index k : layout.column_pivots)
                column_solution[layout.order[k] - bipartite.rows()] = v[k];
        for_each(bipartite.rows(),
                 column_solution.empty() ? bipartite.rows() : bipartite.A.nonzeros(), [&](Count i) {
                     if (layout.position[i] != LEAF) y[i] = v[layout.position[i]];
                     else
                         y[i] = (r[i] - multiply_row(bipartite.A, i, column_solution.data())) *
                                system.leaf_inverses[i];
                 });
    }

  private:
    Substitution<T> substitution;
    const Layout &layout;
    Array<T> v;
    Array<T> leaf_solution;
    Array<T> column_solution;
};

struct Factor : NativeObject {
    virtual void start(const double *w, const double *cancelled, double delta,
                       double late_delta) = 0;
    virtual bool advance(double flops) = 0;
    virtual void apply(const double *r, double *out) = 0;
    virtual Count project(const double *z, const double *start, double error, double reduction,
                          Count max_iterations, double *y, double *image) = 0;
};

template <class T> class TypedFactor : public Factor {
  public:
    TypedFactor(const Csr &A, const Csr &At, const Layout &layout)
        : solver({A, At}, layout), A(A), At(At), m(A.rows), n(A.columns), residual(m),
          preconditioned(m) {}

    void start(const double *w, const double *cancelled, double delta, double late_delta) override {
        solver.system.set_weights(w, cancelled, delta, late_delta);
        solver.ldl.restart();
        this->delta = delta;
    }

    bool advance(double flops) override { return solver.ldl.advance(flops); }

    void apply(const double *r, double *out) override {
        std::copy_n(r, m, residual.begin());
        solver.solve_forward(residual.data());
        solver.solve_backward(residual.data(), preconditioned.data());
        for (Count i = 0; i < m; i++) out[i] = double(preconditioned[i]);
    }

    // CG runs on A W² A' itself, so it corrects for the regularization Δ, down to the rounding
    // error in A and z. Returns 2 * iteration_count, plus 1 if it converged.
    Count project(const double *z, const double *start, double error, double reduction,
                  Count max_iterations, double *y_out, double *image_out) override {
        constexpr double DATA_ROUNDING = 2e-16;
        constexpr double MIN_SINGULAR_VALUE = 1e-14;
        const double noise = DATA_ROUNDING * DATA_ROUNDING * initialize_cg(z, start) / delta;
        double residual_norm = update_residual();
        const double tolerance =
            std::max({error * error, reduction * reduction * residual_norm, noise});
        Count iteration_count = 0;
        // Iteration 0 is the direct solve, which is valid even if r'M⁻¹r is all rounding error.
        while (iteration_count == 0 ||
               (std::fabs(residual_norm) > tolerance && iteration_count < max_iterations)) {
            const double step_length = update_direction(z, iteration_count);
            if (!std::isfinite(step_length)) break;
            // Such a long step follows a singular value that is only presolve's rounding error.
            if (step_length * MIN_SINGULAR_VALUE * MIN_SINGULAR_VALUE > delta) {
                residual_norm = 0;
                break;
            }
            update_solution(z, step_length);
            iteration_count++;
            if (tolerance < INFINITY) residual_norm = update_residual();
        }
        for_each(m, m, [&](Count i) { y_out[i] = double(y[i]); });
        for_each(n, n, [&](Count j) { image_out[j] = double(image[j]); });
        return 2 * iteration_count + (std::fabs(residual_norm) <= tolerance);
    }

  private:
    FactorSolver<T> solver;
    const Csr A;
    const Csr At;
    const Count m;
    const Count n;
    double delta = 0;
    Array<T> residual;
    Array<T> preconditioned;
    Array<T> y;
    Array<T> direction;
    Array<T> image;
    Array<T> direction_image;
    Array<T> terms;  // W (z - image) before update_residual, and else the image of `preconditioned`
    double direction_norm_squared = 0;

    // Returns |z|².
    double initialize_cg(const double *z, const double *start) {
        for (Array<T> *vector : {&y, &direction}) vector->resize(m);
        for (Array<T> *vector : {&image, &direction_image, &terms}) vector->resize(n);
        const double *w = solver.system.w.data();
        for_each(m, m, [&](Count i) { y[i] = start ? start[i] : 0; });
        return sum_over(n, start ? A.nonzeros() : n, [&](Count j) {
            image[j] = start ? multiply_row(At, j, y.data()) * w[j] : T(0);
            terms[j] = (T(z[j]) - image[j]) * w[j];
            return z[j] * z[j];
        });
    }

    // Recomputes the residual r and runs the forward solve on it. Returns r'M⁻¹r.
    double update_residual() {
        for_each(m, A.nonzeros(), [&](Count i) { residual[i] = multiply_row(A, i, terms.data()); });
        return solver.solve_forward(residual.data());
    }

    // Computes the next search direction and returns its step length. Both come from the images
    // themselves, so that a step never increases the error, however inexact the factor is.
    double update_direction(const double *z, Count iteration) {
        const double *w = solver.system.w.data();
        solver.solve_backward(residual.data(), preconditioned.data());
        const double overlap = sum_over(n, A.nonzeros(), [&](Count j) {
            terms[j] = multiply_row(At, j, preconditioned.data()) * w[j];
            return iteration > 1 ? terms[j] * direction_image[j] : T(0);
        });
        if (iteration > 1) {
            const double beta = overlap / direction_norm_squared;
            for_each(m, m, [&](Count i) { preconditioned[i] -= direction[i] * beta; });
            for_each(n, n, [&](Count j) { terms[j] -= direction_image[j] * beta; });
        }
        std::swap(direction, preconditioned);
        std::swap(direction_image, terms);
        if (iteration == 0) return 1;
        direction_norm_squared =
            sum_over(n, n, [&](Count j) { return direction_image[j] * direction_image[j]; });
        return sum_over(m, m, [&](Count i) { return residual[i] * direction[i]; }) /
               direction_norm_squared;
    }

    void update_solution(const double *z, double step_length) {
        const double *w = solver.system.w.data();
        for_each(m, m, [&](Count i) { y[i] += direction[i] * step_length; });
        for_each(n, n, [&](Count j) {
            image[j] += direction_image[j] * step_length;
            terms[j] = (T(z[j]) - image[j]) * w[j];
        });
    }
};

EXPORT NativeObject *epra_create_factor(const Csr &A, const Csr &At, const Layout &layout,
                                        Count is_extended) {
    return is_extended ? create_object<TypedFactor<DoubleDouble>>(A, At, layout)
                       : create_object<TypedFactor<double>>(A, At, layout);
}

EXPORT Count epra_start_factorization(Factor &factor, const double *w, const double *cancelled,
                                      double delta, double late_delta) {
    return catch_bad_alloc([&] { factor.start(w, cancelled, delta, late_delta); });
}

EXPORT Count epra_advance_factorization(Factor &factor, double flops) {
    return catch_bad_alloc([&] { return factor.advance(flops); });
}

EXPORT void epra_solve_with_factor(Factor &factor, const double *r, double *out) {
    factor.apply(r, out);
}

EXPORT Count epra_project_with_factor(Factor &factor, const double *z, const double *start,
                                      double error, double reduction, Count max_iterations,
                                      double *y, double *image) {
    return catch_bad_alloc(
        [&] { return factor.project(z, start, error, reduction, max_iterations, y, image); });
}
