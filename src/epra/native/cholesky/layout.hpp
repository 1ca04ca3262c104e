// The symbolic factorization: supernodes, storage offsets and the task schedule. All numeric
// factors of one matrix share it.
#pragma once
#include "ordering/elimination_tree.hpp"

struct Layout : NativeObject {
    const Array<Index> order;
    const Array<Index> position;

    // Supernode s has the pivots [first[s], first[s + 1]), and a column-major panel over its rows.
    Array<Index> first;
    Array<Index> rows;
    Array<Count> rows_start;
    Array<Count> panel_start;
    Index max_height = 0;

    // For each supernode, the descendants that update it, and the first of their rows to do so.
    struct Update {
        Index source;
        Index from;
    };
    Array<Update> updates;
    Array<Count> updates_start;

    // A range of supernodes. The first `subtree_task_count` are independent subtrees.
    struct Task {
        Index begin;
        Index end;
        double work;  // in flops
    };
    Array<Task> tasks;
    Index subtree_task_count = 0;

    // The sparse leaves, each with its entries sorted by pivot. A pivot's column of the system is a
    // sum of tails: in each adjacent leaf, the entries from that pivot on.
    struct Tail {
        Index leaf;
        Index begin;
        Index end;
    };
    Array<Index> leaves;
    Array<Index> leaf_start;
    Array<Index> leaf_pivots;
    Array<Index> leaf_sources;  // indices into the values of A or At
    Array<Tail> tails;
    Array<Index> tails_start;

    Array<Index> dense_leaves;
    Index dense_size;
    Array<Index> leaf_rows;
    Array<Index> column_pivots;

    Layout(const BipartiteGraph &bipartite, const EliminationOrder &elimination);
    Index size() const { return Index(order.size()); }
    Index supernode_count() const { return Index(first.size() - 1); }
    Index width(Index s) const { return first[s + 1] - first[s]; }
    Index height(Index s) const { return Index(rows_start[s + 1] - rows_start[s]); }

  private:
    Array<Index> find_supernodes(const EliminationOrder &elimination);
    void find_rows(const Graph &earlier, const Array<Index> &supernode_of,
                   const Array<Index> &supernode_parent);
    void find_tails(const BipartiteGraph &bipartite, const EliminationOrder &elimination);
    Array<double> find_updates(const Array<Index> &supernode_of);
    void find_tasks(const Array<double> &work, const Array<Index> &supernode_parent);
};
