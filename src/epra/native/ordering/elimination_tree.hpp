// An elimination order of the augmented system, its elimination tree, and the cost of its factor.
//
// A vertex that precedes all its neighbors is a leaf: it is eliminated during assembly and never
// stored. If every column is a leaf, the remaining matrix is A W² A'. If every row is, it is the
// normal matrix of the columns. The other vertices are the pivots of the factor.
#pragma once
#include "ordering/graph.hpp"
#include "support/threads.hpp"

constexpr Index LEAF = -1;

struct EliminationOrder {
    Array<Index> order;  // the vertex of each pivot, in postorder
    Array<Index> position;  // the pivot of each vertex, or LEAF
    Array<Index> parent;  // in the elimination tree, or -1
    Array<Index> column_counts;  // of the factor, including the diagonal
    double flops = 0;
    double nonzeros = 0;
    double products = 0;  // the cost of eliminating the leaves, in scattered additions

    // `sequence` lists every row, and the columns that are not eliminated first.
    EliminationOrder(const BipartiteGraph &bipartite, const Array<Index> &sequence);

    Index size() const { return Index(order.size()); }
    // Returns each pivot's later neighbors. A leaf's clique is a star centered on its first pivot.
    Graph build_later_graph(const BipartiteGraph &bipartite) const;

    // Long leaves within the last dense_size() pivots are eliminated together, as a dense product.
    Index dense_size() const { return std::min(size(), MAX_DENSE_SIZE); }
    bool is_dense_leaf(Index first_pivot, Index length) const {
        const double width = dense_size();
        return first_pivot >= size() - dense_size() && length >= MIN_DENSE_LEAF_LENGTH &&
               DENSE_SPEED * length * length > width * width;
    }

  private:
    static constexpr Index MAX_DENSE_SIZE = 640;
    static constexpr Index MIN_DENSE_LEAF_LENGTH = 6;
    static constexpr double DENSE_SPEED = 30;  // dense over scattered multiplications

    void find_leaves(const BipartiteGraph &bipartite, const Array<Index> &sequence);
    void find_tree(const Graph &earlier);
    Array<Index> compute_postorder() const;
    void compute_column_counts(const Graph &later, const Array<Index> &postorder);
    void renumber(const Array<Index> &postorder);
    void count_products(const BipartiteGraph &bipartite);
};

// Returns the first pivot adjacent to `leaf`, and the number of adjacent pivots.
inline std::pair<Index, Index> measure_leaf(const BipartiteGraph &bipartite,
                                            const Array<Index> &position, Index leaf) {
    uint32_t first = uint32_t(LEAF);
    Index length = 0;
    bipartite.for_each_neighbor(leaf, [&](Index other, Index) {
        first = std::min(first, uint32_t(position[other]));
        length += position[other] != LEAF;
    });
    return {Index(first), length};
}
