#include "cholesky/layout.hpp"

#include "cholesky/dense.hpp"
#include "ordering/ordering.hpp"

// The costs of a scattered addition and of starting an update, in microkernel flops.
constexpr double SCATTER_COST = 60;
constexpr double UPDATE_OVERHEAD = 1500;

Layout::Layout(const BipartiteGraph &bipartite, const EliminationOrder &elimination)
    : order(elimination.order), position(elimination.position),
      dense_size(elimination.dense_size()) {
    const Array<Index> supernode_of = find_supernodes(elimination);
    Array<Index> supernode_parent(supernode_count());
    for (Index s = 0; s < supernode_count(); s++) {
        const Index parent = elimination.parent[first[s + 1] - 1];
        supernode_parent[s] = parent == -1 ? -1 : supernode_of[parent];
    }
    Array<double> work;
    run_chunks(2, [&](Count half) {
        if (half) return find_tails(bipartite, elimination);
        find_rows(elimination.build_later_graph(bipartite).reverse_edges(), supernode_of,
                  supernode_parent);
        work = find_updates(supernode_of);
    });
    for (Index k = 0; k < size(); k++)
        for (Index t = tails_start[k]; t < tails_start[k + 1]; t++)
            work[supernode_of[k]] += SCATTER_COST * (4 + tails[t].end - tails[t].begin);
    find_tasks(work, supernode_parent);
}

// Relaxed amalgamation: a column joins its child's supernode while the explicit zeros are few.
Array<Index> Layout::find_supernodes(const EliminationOrder &elimination) {
    const Array<Index> &column_counts = elimination.column_counts;
    Array<Index> supernode_of(size());
    Count nonzeros = 0;
    for (Index k = 0; k < size(); k++) {
        const Count width = first.empty() ? 0 : k - first.back() + 1;
        const Count stored = width * column_counts[k] + width * (width - 1) / 2;
        nonzeros += column_counts[k];
        const double max_zero_fraction = width <= 4 ? 0.35 : width <= 16 ? 0.2 : 0.08;
        const bool is_parent_of_previous = k > 0 && elimination.parent[k - 1] == k;
        if (!is_parent_of_previous || width > MAX_PANEL_WIDTH ||
            stored - nonzeros > max_zero_fraction * stored) {
            first.push_back(k);
            nonzeros = column_counts[k];
        }
        supernode_of[k] = Index(first.size() - 1);
    }
    first.push_back(size());
    rows_start.assign(1, 0);
    panel_start.assign(1, 0);
    for (Index s = 0; s < supernode_count(); s++) {
        const Index count = width(s) - 1 + column_counts[first[s + 1] - 1];
        rows_start.push_back(rows_start.back() + count);
        panel_start.push_back(panel_start.back() + Count(count) * width(s));
        max_height = std::max(max_height, count);
    }
    return supernode_of;
}

// Row k is in every supernode on the tree path from one of its earlier neighbors to its own.
void Layout::find_rows(const Graph &earlier, const Array<Index> &supernode_of,
                       const Array<Index> &supernode_parent) {
    rows.resize(rows_start.back());
    Array<Count> end(rows_start.begin(), rows_start.end() - 1);
    Array<Index> seen(supernode_count(), -1);
    for (Index k = 0; k < size(); k++) {
        rows[end[supernode_of[k]]++] = k;
        seen[supernode_of[k]] = k;
        for (Index neighbor : earlier[k])
            for (Index s = supernode_of[neighbor]; seen[s] != k; s = supernode_parent[s]) {
                rows[end[s]++] = k;
                seen[s] = k;
            }
    }
}

// Lists the updates of each supernode, and returns the work of each.
Array<double> Layout::find_updates(const Array<Index> &supernode_of) {
    const auto for_each_update = [&](auto visit) {
        for (Index s = 0; s < supernode_count(); s++) {
            const Index *supernode_rows = &rows[rows_start[s]];
            for (Index from = width(s), to = from; from < height(s); from = to) {
                const Index target = supernode_of[supernode_rows[from]];
                while (to < height(s) && supernode_rows[to] < first[target + 1]) to++;
                visit(target, Update{s, from}, to - from);
            }
        }
    };
    updates_start.assign(supernode_count() + 2, 0);
    for_each_update([&](Index target, Update, Index) { updates_start[target + 2]++; });
    Array<double> work(supernode_count());
    for (Index s = 0; s < supernode_count(); s++) {
        updates_start[s + 2] += updates_start[s + 1];
        work[s] = UPDATE_OVERHEAD + double(height(s)) * width(s) * (width(s) + SCATTER_COST);
    }
    updates.resize(updates_start.back());
    for_each_update([&](Index target, Update update, Index columns) {
        updates[updates_start[target + 1]++] = update;
        const double area = double(height(update.source) - update.from) * columns;
        work[target] += UPDATE_OVERHEAD + area * (2 * width(update.source) + SCATTER_COST / 2);
    });
    return work;
}

void Layout::find_tails(const BipartiteGraph &bipartite, const EliminationOrder &elimination) {
    Array<Index> lengths(bipartite.size());
    for (Index vertex = 0; vertex < bipartite.size(); vertex++) {
        if (position[vertex] != LEAF) continue;
        if (bipartite.is_row(vertex)) leaf_rows.push_back(vertex);
        const auto [first_pivot, length] = measure_leaf(bipartite, position, vertex);
        if (elimination.is_dense_leaf(first_pivot, length)) dense_leaves.push_back(vertex);
        else lengths[vertex] = length;
    }
    Count total = 0;
    for (Index length : lengths) total += length;
    leaf_pivots.resize(total);
    leaf_sources.resize(total);
    tails.reserve(total);
    leaf_start.assign(1, 0);
    tails_start.assign(1, 0);
    // Leaves are numbered by their first pivot, which keeps the assembly local.
    Array<Tail> next_tail(bipartite.size(), {-1, 0, 0});
    for (Index k = 0; k < size(); k++) {
        if (!bipartite.is_row(order[k])) column_pivots.push_back(k);
        if (total)
            bipartite.for_each_neighbor(order[k], [&](Index vertex, Index) {
                if (!lengths[vertex]) return;
                Tail &tail = next_tail[vertex];
                if (tail.leaf < 0) {
                    tail = {Index(leaves.size()), leaf_start.back(),
                            leaf_start.back() + lengths[vertex]};
                    leaves.push_back(vertex);
                    leaf_start.push_back(tail.end);
                }
                tails.push_back(tail);
                leaf_pivots[tail.begin++] = k;
            });
        tails_start.push_back(Index(tails.size()));
    }
    Array<Index> source_of(size());
    for (size_t leaf = 0; leaf < leaves.size(); leaf++) {
        bipartite.for_each_neighbor(leaves[leaf], [&](Index other, Index e) {
            if (position[other] != LEAF) source_of[position[other]] = e;
        });
        for (Index e = leaf_start[leaf]; e < leaf_start[leaf + 1]; e++)
            leaf_sources[e] = source_of[leaf_pivots[e]];
    }
}

// Subtrees with a small fraction of the work are grouped into tasks. Each supernode above them is a
// task of its own, unless it is too small to be worth scheduling.
void Layout::find_tasks(const Array<double> &work, const Array<Index> &supernode_parent) {
    constexpr double TARGET_TASK_COUNT = 48;
    constexpr double MIN_TASK_WORK = 2e6;
    constexpr double MAX_TASK_WORK = 1e9;
    Array<double> subtree_work(work);
    double total = 0;
    for (Index s = 0; s < supernode_count(); s++)
        (supernode_parent[s] == -1 ? total : subtree_work[supernode_parent[s]]) += subtree_work[s];
    const double limit = std::clamp(total / TARGET_TASK_COUNT, MIN_TASK_WORK, MAX_TASK_WORK);
    const auto is_top = [&](Index s) { return s == -1 || subtree_work[s] > limit; };
    bool is_open = false;
    for (Index s = 0; s < supernode_count(); s++) {
        if (is_top(s)) {
            is_open = false;
            continue;
        }
        if (!is_open) tasks.push_back({s, s, 0});
        tasks.back().end++;
        tasks.back().work += work[s];
        is_open = !is_top(supernode_parent[s]) || tasks.back().work < limit / 2;
    }
    subtree_task_count = Index(tasks.size());
    for (Index s = 0; s < supernode_count(); s++) {
        if (!is_top(s)) continue;
        const bool is_merged = Index(tasks.size()) > subtree_task_count && tasks.back().end == s &&
                               tasks.back().work + work[s] < MIN_TASK_WORK / 4;
        if (!is_merged) tasks.push_back({s, s, 0});
        tasks.back().end++;
        tasks.back().work += work[s];
    }
}

EXPORT NativeObject *epra_create_layout(const Ordering &ordering) {
    return create_object<Layout>(ordering.bipartite, *ordering.result);
}
