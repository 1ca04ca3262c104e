#include "ordering/elimination_tree.hpp"

#include <numeric>

EliminationOrder::EliminationOrder(const BipartiteGraph &bipartite, const Array<Index> &sequence) {
    find_leaves(bipartite, sequence);
    const Graph later = build_later_graph(bipartite);
    find_tree(later.reverse_edges());
    compute_column_counts(later, compute_postorder());
    renumber(compute_postorder());
    for (double column : column_counts) {
        nonzeros += column;
        flops += column * column;
    }
    count_products(bipartite);
}

void EliminationOrder::find_leaves(const BipartiteGraph &bipartite, const Array<Index> &sequence) {
    Array<Index> rank(bipartite.size(), -1);
    for (size_t k = 0; k < sequence.size(); k++) rank[sequence[k]] = Index(k);
    // A column singleton only adds to its row's diagonal, so the row can still be a leaf.
    for (Index vertex = bipartite.rows(); vertex < bipartite.size(); vertex++)
        if (bipartite.length(vertex) <= 1) rank[vertex] = INT32_MAX;
    position.assign(bipartite.size(), LEAF);
    for (Index vertex : sequence) {
        bool is_leaf = true;
        bipartite.for_each_neighbor(
            vertex, [&](Index other, Index) { is_leaf &= rank[other] > rank[vertex]; });
        if (is_leaf || rank[vertex] == INT32_MAX) continue;
        position[vertex] = size();
        order.push_back(vertex);
    }
}

Graph EliminationOrder::build_later_graph(const BipartiteGraph &bipartite) const {
    Array<Index> first_leaf(size(), -1);
    Array<Index> next_leaf(bipartite.size());
    parallel_for(bipartite.size(), bipartite.A.nonzeros(), [&](Count vertex) {
        const bool is_star = position[vertex] == LEAF && bipartite.length(Index(vertex)) > 1;
        next_leaf[vertex] = is_star ? measure_leaf(bipartite, position, Index(vertex)).first : LEAF;
    });
    for (Index vertex = 0; vertex < bipartite.size(); vertex++) {
        const Index first = next_leaf[vertex];
        if (first == LEAF) continue;
        next_leaf[vertex] = first_leaf[first];
        first_leaf[first] = vertex;
    }
    Graph later;
    later.start.reserve(size() + 1);
    Array<Index> seen(size(), -1);
    for (Index k = 0; k < size(); k++) {
        const auto add_neighbor = [&](Index other, Index) {
            const Index pivot = position[other];
            if (pivot <= k || seen[pivot] == k) return;
            seen[pivot] = k;
            later.neighbor.push_back(pivot);
        };
        bipartite.for_each_neighbor(order[k], add_neighbor);
        for (Index leaf = first_leaf[k]; leaf != -1; leaf = next_leaf[leaf]) {
            if (later.edges() - later.start[k] == size() - 1 - k) break;
            bipartite.for_each_neighbor(leaf, add_neighbor);
        }
        later.end_node();
    }
    return later;
}

// Builds the elimination tree by Liu's algorithm.
void EliminationOrder::find_tree(const Graph &earlier) {
    parent.assign(size(), -1);
    Array<Index> ancestor(size(), -1);
    for (Index k = 0; k < size(); k++)
        for (Index node : earlier[k])
            while (node != -1 && node < k) {
                const Index next = ancestor[node];
                ancestor[node] = k;
                if (next == -1) parent[node] = k;
                node = next;
            }
}

// Returns a postorder of the elimination tree. Once `column_counts` are known, the child with the
// largest comes last, so that it can join its parent's supernode.
Array<Index> EliminationOrder::compute_postorder() const {
    Array<Index> subtree_size(size(), 1);
    Array<Index> largest_child(size(), -1);
    for (Index k = 0; k < size(); k++) {
        if (parent[k] == -1) continue;
        subtree_size[parent[k]] += subtree_size[k];
        Index &best = largest_child[parent[k]];
        if (best == -1 || column_counts.empty() || column_counts[k] >= column_counts[best])
            best = k;
    }
    Array<Index> postorder(size());
    Array<Index> rank(size());
    Array<Index> free_end(size());
    Index roots_end = size();
    for (Index k = size() - 1; k >= 0; k--) {
        if (parent[k] != -1 && largest_child[parent[k]] == k) {
            rank[k] = rank[parent[k]] - 1;
        } else {
            Index &end = parent[k] == -1 ? roots_end : free_end[parent[k]];
            rank[k] = end - 1;
            end -= subtree_size[k];
        }
        free_end[k] = rank[k] - (largest_child[k] == -1 ? 0 : subtree_size[largest_child[k]]);
        postorder[rank[k]] = k;
    }
    return postorder;
}

// Gilbert, Ng and Peyton (1994): each row of the factor is a subtree, which adds 1 at each of its
// leaves and subtracts 1 at their least common ancestors. So the factor's pattern is never formed.
void EliminationOrder::compute_column_counts(const Graph &later, const Array<Index> &postorder) {
    Array<Index> first_descendant(size(), -1);
    column_counts.assign(size(), 0);
    for (Index rank = 0; rank < size(); rank++) {
        column_counts[postorder[rank]] = first_descendant[postorder[rank]] == -1;
        for (Index k = postorder[rank]; k != -1 && first_descendant[k] == -1; k = parent[k])
            first_descendant[k] = rank;
    }
    Array<Index> last_leaf(size(), -1);
    Array<Index> covered(size(), -1);
    Array<Index> merged(size());
    std::iota(merged.begin(), merged.end(), 0);
    const auto find_root = [&](Index k) {
        for (; merged[k] != k; k = merged[k]) merged[k] = merged[merged[k]];
        return k;
    };
    for (Index k : postorder) {
        for (Index row : later[k]) {
            if (first_descendant[k] <= covered[row]) continue;
            covered[row] = first_descendant[k];
            column_counts[k]++;
            if (last_leaf[row] != -1) column_counts[find_root(last_leaf[row])]--;
            last_leaf[row] = k;
        }
        if (parent[k] == -1) continue;
        column_counts[parent[k]]--;
        merged[k] = parent[k];
    }
    for (Index k = 0; k < size(); k++)
        if (parent[k] != -1) column_counts[parent[k]] += column_counts[k];
}

void EliminationOrder::renumber(const Array<Index> &postorder) {
    const Array<Index> old_order = order;
    const Array<Index> old_parent = parent;
    const Array<Index> old_counts = column_counts;
    for (Index k = 0; k < size(); k++) {
        order[k] = old_order[postorder[k]];
        column_counts[k] = old_counts[postorder[k]];
        position[order[k]] = k;
    }
    for (Index k = 0; k < size(); k++) {
        const Index old_parent_pivot = old_parent[postorder[k]];
        parent[k] = old_parent_pivot == -1 ? -1 : position[old_order[old_parent_pivot]];
    }
}

void EliminationOrder::count_products(const BipartiteGraph &bipartite) {
    const double dense = double(dense_size()) * dense_size() / 2 / DENSE_SPEED;
    products = parallel_sum(bipartite.size(), bipartite.A.nonzeros(), [&](Count begin, Count end) {
        double sum = 0;
        for (Index vertex = Index(begin); vertex < end; vertex++) {
            if (position[vertex] != LEAF) continue;
            const auto [first, length] = measure_leaf(bipartite, position, vertex);
            sum += length + (is_dense_leaf(first, length) ? dense : double(length) * length / 2);
        }
        return sum;
    });
}
