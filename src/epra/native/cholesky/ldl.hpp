// A left-looking supernodal L D L' of a quasi-definite system, without pivoting.
//
// Threads take the tasks in order. A panel applies its updates in a fixed order too, and waits for
// a source that another thread has not finished. So one panel's updates overlap the factorization
// of the previous one, and the result does not depend on scheduling.
#pragma once
#include <atomic>
#include <thread>

#include "cholesky/augmented_system.hpp"

template <class T> class Ldl {
  public:
    Ldl(const AugmentedSystem<T> &system, Panels<T> &panels)
        : system(system), panels(panels), layout(panels.layout),
          finished_generation(layout.supernode_count()) {}

    void restart() {
        next_task = 0;
        generation++;
    }

    // Continues the factorization for about `flops`. Returns true once it is complete.
    bool advance(double flops) {
        constexpr double MIN_THREAD_WORK = 4e6;
        const Index task_count = Index(layout.tasks.size());
        Index end = next_task;
        double work = 0;
        while (end < task_count && work < flops) work += layout.tasks[end++].work;
        const Count threads = std::min(get_thread_limit(), Count(work / MIN_THREAD_WORK) + 1);
        while (Count(workers.size()) < threads) workers.emplace_back(new Worker(layout));
        std::atomic<Index> next{next_task};
        run_chunks(threads, [&](Count thread) {
            for (Index task = next++; task < end; task = next++)
                for (Index s = layout.tasks[task].begin; s < layout.tasks[task].end; s++)
                    factor_supernode(s, *workers[thread]);
        });
        next_task = end;
        return end == task_count;
    }

  private:
    struct Worker {
        SchurUpdater<T> updater;
        Array<Index> local_row;
        Array<Index> offsets;
        explicit Worker(const Layout &layout)
            : local_row(layout.size()), offsets(layout.max_height) {}
    };
    const AugmentedSystem<T> &system;
    Panels<T> &panels;
    const Layout &layout;
    std::vector<std::unique_ptr<Worker>> workers;
    std::vector<std::atomic<uint32_t>> finished_generation;  // by supernode
    uint32_t generation = 0;
    Index next_task = 0;

    void factor_supernode(Index s, Worker &worker) {
        const Panel<T> panel = panels[s];
        for (Index r = 0; r < panel.height; r++) worker.local_row[panel.rows[r]] = r;
        system.assemble(panel, worker.local_row.data());
        for (Count u = layout.updates_start[s]; u < layout.updates_start[s + 1]; u++)
            apply_update(panel, layout.updates[u], worker);
        if (panel.width > TILE_COLUMNS)
            std::iota(&worker.offsets[0], &worker.offsets[0] + panel.height, 0);
        factor_columns(panel, 0, panel.width, worker);
        finished_generation[s].store(generation, std::memory_order_release);
    }

    void apply_update(const Panel<T> &target, Layout::Update update, Worker &worker) {
        while (finished_generation[update.source].load(std::memory_order_acquire) != generation)
            std::this_thread::yield();
        const Panel<T> source = panels[update.source];
        const Index rows = source.height - update.from;
        Index columns = 0;
        for (Index r = 0; r < rows; r++) {
            worker.offsets[r] = worker.local_row[source.rows[update.from + r]];
            columns += worker.offsets[r] < target.width;
        }
        worker.updater.subtract_product(source.submatrix(update.from, 0),
                                        &panels.pivots[source.first], rows, columns, source.width,
                                        worker.offsets.data(), target);
    }

    // Recursive bisection, so that nearly all the work is in the microkernel.
    void factor_columns(const Panel<T> &panel, Index begin, Index end, Worker &worker) {
        if (end - begin <= TILE_COLUMNS) return factor_narrow_panel(panel, begin, end);
        const Index tiles = (end - begin + TILE_COLUMNS - 1) / TILE_COLUMNS;
        const Index middle = begin + tiles / 2 * TILE_COLUMNS;
        factor_columns(panel, begin, middle, worker);
        worker.updater.subtract_product(panel.submatrix(middle, begin),
                                        &panels.pivots[panel.first + begin], panel.height - middle,
                                        end - middle, middle - begin, worker.offsets.data(),
                                        panel.submatrix(middle, middle));
        factor_columns(panel, middle, end, worker);
    }

    VECTORIZED void factor_narrow_panel(const Panel<T> &panel, Index begin, Index end) {
        for (Index c = begin; c < end; c++) {
            T *const column = panel.column(c);
            T factors[TILE_COLUMNS];
            for (Index k = begin; k < c; k++)
                factors[k - begin] = panel.column(k)[c] * panels.pivots[panel.first + k];
            subtract_columns(panel.height - c, c - begin, panel.submatrix(c, begin), factors,
                             column + c);
            const T inverse = set_pivot(panel.first + c, column[c]);
            for (Index r = c + 1; r < panel.height; r++) column[r] = column[r] * inverse;
        }
    }

    // Stores pivot k and returns its inverse. A pivot lost to rounding error indicates a linearly
    // dependent row or column, and is replaced by a large one that decouples it.
    T set_pivot(Index k, T pivot) {
        constexpr double NOISE_FACTOR = 1e4;
        const double min_pivot = system.own_diagonal[k];
        if (min_pivot == 0) return panels.pivots[k] = panels.pivot_inverses[k] = 0;
        if (!(double(pivot) / min_pivot > 0.25)) {
            const double noise = std::fabs(double(pivot));
            pivot = min_pivot > 0 ? noise + system.diagonal[layout.order[k]]
                                  : NOISE_FACTOR * (min_pivot - noise);
        }
        panels.pivots[k] = pivot;
        return panels.pivot_inverses[k] = T(1) / pivot;
    }
};
