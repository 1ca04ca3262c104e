// Solves with L D L', in place, for a vector in pivot order.
//
// Threads divide the subtrees, and then the rows or columns of each large panel above them.
#pragma once
#include <numeric>
#include <utility>

#include "cholesky/augmented_system.hpp"

template <class T> class Substitution {
  public:
    explicit Substitution(const Panels<T> &panels) : panels(panels), layout(panels.layout) {
        constexpr Count MIN_THREAD_WORK = 40000;
        constexpr Count MAX_GROUPS = 8;  // each has its own vector, and the solve is memory-bound
        Count total = 0;
        for (Index task = 0; task < layout.subtree_task_count; task++) total += estimate_cost(task);
        groups.resize(std::min({get_thread_limit(), MAX_GROUPS, total / MIN_THREAD_WORK + 1}));
        Array<Index> tasks(layout.subtree_task_count);
        std::iota(tasks.begin(), tasks.end(), 0);
        std::stable_sort(tasks.begin(), tasks.end(),
                         [&](Index a, Index b) { return estimate_cost(a) > estimate_cost(b); });
        const auto is_cheaper = [](const Group &a, const Group &b) { return a.cost < b.cost; };
        for (Index task : tasks) {
            Group &group = *std::min_element(groups.begin(), groups.end(), is_cheaper);
            group.tasks.push_back(layout.tasks[task]);
            group.cost += estimate_cost(task);
        }
        for (Group &group : groups) {
            group.buffer.resize(layout.max_height);
            if (&group != &groups[0]) group.ancestor_updates.resize(layout.size());
        }
    }

    // v = L⁻¹ v.
    void solve_lower(T *v) {
        run_chunks(Count(groups.size()), [&](Count g) {
            Group &group = groups[g];
            for (const Layout::Task &task : group.tasks)
                solve_lower_task(task, v, g ? group.ancestor_updates.data() : v,
                                 group.buffer.data());
        });
        for (size_t t = layout.subtree_task_count; t < layout.tasks.size(); t++) {
            const Layout::Task &task = layout.tasks[t];
            for (size_t g = 1; g < groups.size(); g++)
                for (Index k = layout.first[task.begin]; k < layout.first[task.end]; k++)
                    v[k] += std::exchange(groups[g].ancestor_updates[k], T(0));
            solve_lower_task(task, v, v, groups[0].buffer.data());
        }
    }

    // v = L'⁻¹ D⁻¹ v.
    void solve_upper(T *v) {
        for (Index t = Index(layout.tasks.size()) - 1; t >= layout.subtree_task_count; t--)
            solve_upper_task(layout.tasks[t], v, groups[0].buffer.data());
        run_chunks(Count(groups.size()), [&](Count g) {
            for (const Layout::Task &task : groups[g].tasks)
                solve_upper_task(task, v, groups[g].buffer.data());
        });
    }

  private:
    static constexpr Index MAX_NARROW_WIDTH = 2;  // such a panel is solved column by column
    static constexpr Count MIN_PARALLEL_ENTRIES = 40000;  // of a panel, per thread

    struct Group {
        Array<Layout::Task> tasks;
        Count cost = 0;
        Array<T> ancestor_updates;  // its subtrees' contributions to the pivots above them
        Array<T> buffer;
    };
    const Panels<T> &panels;
    const Layout &layout;
    std::vector<Group> groups;

    Count estimate_cost(Index task) const {
        const auto [begin, end, work] = layout.tasks[task];
        return layout.panel_start[end] - layout.panel_start[begin] + 20 * Count(end - begin) +
               2 * (layout.rows_start[end] - layout.rows_start[begin]);
    }

    // Calls body(begin, end) on a partition of [0, size), in parallel if `panel` is large.
    template <class Body>
    static void split_among_threads(const Panel<T> &panel, Index size, Body body) {
        const Count parts = Count(panel.height) * panel.width / MIN_PARALLEL_ENTRIES + 1;
        if (parts == 1) return body(0, size);
        const Count thread_count = std::min(parts, get_thread_limit());
        run_chunks(thread_count, [&](Count p) {
            body(Index(size * p / thread_count), Index(size * (p + 1) / thread_count));
        });
    }

    VECTORIZED static void multiply_rows(const Panel<T> &p, Index begin, Index end,
                                         const T *v_block, T *out) {
        std::fill(out + begin, out + end, T(0));
        subtract_columns(end - begin, p.width, p.submatrix(p.width + begin, 0), v_block,
                         out + begin);
    }

    VECTORIZED static void multiply_columns(const Panel<T> &p, Index begin, Index end,
                                            const T *buffer, T *v_block) {
        for (Index c = begin; c < end; c++)
            v_block[c] -= compute_dot(p.height - p.width, p.column(c) + p.width, buffer);
    }

    VECTORIZED void solve_lower_task(const Layout::Task &task, T *v, T *ancestor_updates,
                                     T *buffer) const {
        const Index end = layout.first[task.end];
        for (Index s = task.begin; s < task.end; s++) {
            const Panel<T> p = panels[s];
            T *const v_block = v + p.first;
            const auto get_entry = [&](Index r) -> T & {
                return (p.rows[r] < end ? v : ancestor_updates)[p.rows[r]];
            };
            if (p.width <= MAX_NARROW_WIDTH) {
                for (Index c = 0; c < p.width; c++) {
                    const T factor = v_block[c];
                    for (Index r = c + 1; r < p.height; r++)
                        get_entry(r) -= p.column(c)[r] * factor;
                }
                continue;
            }
            for (Index c = 0; c < p.width; c++)
                subtract_columns(p.width - c - 1, 1, p.submatrix(c + 1, c), v_block + c,
                                 v_block + c + 1);
            split_among_threads(p, p.height - p.width, [&](Index begin, Index stop) {
                multiply_rows(p, begin, stop, v_block, buffer);
            });
            for (Index r = p.width; r < p.height; r++) get_entry(r) += buffer[r - p.width];
        }
    }

    VECTORIZED void solve_upper_task(const Layout::Task &task, T *v, T *buffer) const {
        for (Index s = task.end - 1; s >= task.begin; s--) {
            const Panel<T> p = panels[s];
            T *const v_block = v + p.first;
            if (p.width <= MAX_NARROW_WIDTH) {
                for (Index c = p.width - 1; c >= 0; c--) {
                    T sum = v_block[c] * panels.pivot_inverses[p.first + c];
                    for (Index r = p.height - 1; r > c; r--) sum -= p.column(c)[r] * v[p.rows[r]];
                    v_block[c] = sum;
                }
                continue;
            }
            for (Index r = p.width; r < p.height; r++) buffer[r - p.width] = v[p.rows[r]];
            for (Index c = 0; c < p.width; c++)
                v_block[c] = v_block[c] * panels.pivot_inverses[p.first + c];
            split_among_threads(p, p.width, [&](Index begin, Index end) {
                multiply_columns(p, begin, end, buffer, v_block);
            });
            for (Index c = p.width - 2; c >= 0; c--)
                v_block[c] -= compute_dot(p.width - c - 1, p.column(c) + c + 1, v_block + c + 1);
        }
    }
};
