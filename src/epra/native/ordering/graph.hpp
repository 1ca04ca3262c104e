// Graphs for the orderings: the pattern of a symmetric matrix, without its diagonal.
#pragma once
#include "support/common.hpp"

// The graph of the augmented system. Row i is vertex i, and column j is vertex m + j.
struct BipartiteGraph {
    Csr A;
    Csr At;

    Index rows() const { return Index(A.rows); }
    Index size() const { return Index(A.rows + A.columns); }
    bool is_row(Index vertex) const { return vertex < A.rows; }
    Index length(Index vertex) const {
        return is_row(vertex) ? A.length(vertex) : At.length(vertex - A.rows);
    }

    // Calls visit(neighbor, e), where e is the entry's index in values(vertex).
    template <class Visit> void for_each_neighbor(Index vertex, Visit visit) const {
        const Csr &matrix = is_row(vertex) ? A : At;
        const Index index = is_row(vertex) ? vertex : vertex - rows();
        const Index offset = is_row(vertex) ? rows() : 0;
        const Index end = matrix.start[index + 1];
        for (Index e = matrix.start[index]; e < end; e++) visit(matrix.index[e] + offset, e);
    }

    const double *values(Index vertex) const { return is_row(vertex) ? A.value : At.value; }
};

struct Graph {
    Array<Count> start{0};
    Array<Index> neighbor;

    struct Neighbors {
        const Index *first;
        const Index *last;
        const Index *begin() const { return first; }
        const Index *end() const { return last; }
    };

    Index size() const { return Index(start.size() - 1); }
    Count edges() const { return Count(neighbor.size()); }
    Index degree(Index node) const { return Index(start[node + 1] - start[node]); }
    Neighbors operator[](Index node) const {
        return {neighbor.data() + start[node], neighbor.data() + start[node + 1]};
    }
    void end_node() { start.push_back(edges()); }

    // Returns the graph with every edge reversed.
    Graph reverse_edges() const {
        Graph other;
        other.start.assign(size() + 2, 0);
        other.neighbor.resize(neighbor.size());
        for (Index to : neighbor) other.start[to + 2]++;
        for (Index node = 0; node < size(); node++) other.start[node + 2] += other.start[node + 1];
        for (Index node = 0; node < size(); node++)
            for (Index to : (*this)[node]) other.neighbor[other.start[to + 1]++] = node;
        other.start.pop_back();
        return other;
    }
};

enum Part : uint8_t { LEFT, RIGHT, SEPARATOR };

Array<Part> find_separator(const Graph &graph);
