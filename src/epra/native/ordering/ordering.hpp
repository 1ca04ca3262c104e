// A fill-reducing ordering by one method, computed incrementally.
#pragma once
#include <memory>
#include <numeric>

#include "ordering/elimination_tree.hpp"
#include "ordering/minimum_degree.hpp"
#include "support/threads.hpp"

// Nested dissection, one level per call. It only assigns each node an elimination stage, with the
// top separator last. Minimum degree then orders the nodes within each stage.
class NestedDissection {
  public:
    Array<Index> stages;
    Count work = 0;

    explicit NestedDissection(const Graph &graph) : stages(graph.size()), subgraphs(1) {
        subgraphs[0].graph = graph;
        subgraphs[0].nodes.resize(graph.size());
        std::iota(subgraphs[0].nodes.begin(), subgraphs[0].nodes.end(), 0);
    }

    bool is_done() const { return levels_left == 0; }

    void advance() {
        std::vector<Subgraph> halves(2 * subgraphs.size());
        run_chunks(Count(subgraphs.size()), [&](Count k) { bisect(subgraphs[k], &halves[2 * k]); });
        for (const Subgraph &subgraph : subgraphs)
            work += WORK_PER_EDGE * (subgraph.graph.edges() + 4 * subgraph.graph.size());
        subgraphs = std::move(halves);
        levels_left--;
    }

  private:
    // Nearly all flops are in the first separators, and minimum degree does well below them.
    static constexpr Index LEVEL_COUNT = 6;
    static constexpr Index MIN_SUBGRAPH_SIZE = 200;
    static constexpr Count WORK_PER_EDGE = 6;  // in the units of minimum degree's work

    struct Subgraph {
        Graph graph;
        Array<Index> nodes;
    };
    std::vector<Subgraph> subgraphs;
    Index levels_left = LEVEL_COUNT;

    void bisect(const Subgraph &subgraph, Subgraph *halves) {
        const Graph &graph = subgraph.graph;
        if (graph.size() < MIN_SUBGRAPH_SIZE) return;
        const Array<Part> parts = find_separator(graph);
        // A subgraph with no small separator is left to minimum degree.
        if (3 * std::count(parts.begin(), parts.end(), SEPARATOR) > graph.size()) return;
        Array<Index> local_index(graph.size());
        for (Index node = 0; node < graph.size(); node++) {
            if (parts[node] == SEPARATOR) {
                stages[subgraph.nodes[node]] = levels_left;
                continue;
            }
            local_index[node] = Index(halves[parts[node]].nodes.size());
            halves[parts[node]].nodes.push_back(subgraph.nodes[node]);
        }
        for (Index node = 0; node < graph.size(); node++) {
            if (parts[node] == SEPARATOR) continue;
            Graph &half = halves[parts[node]].graph;
            for (Index other : graph[node])
                if (parts[other] != SEPARATOR) half.neighbor.push_back(local_index[other]);
            half.end_node();
        }
    }
};

class Ordering : public NativeObject {
  public:
    enum Method { NATURAL, MINIMUM_DEGREE, NESTED_DISSECTION };

    const BipartiteGraph bipartite;
    std::unique_ptr<EliminationOrder> result;

    // The `is_late` columns are ordered together with the rows. The others are eliminated first.
    Ordering(const Csr &A, const Csr &At, const bool *is_late, Count method);
    void advance(Count max_work, double max_flops);
    Count work() const;
    double estimate_min_flops() const;

  private:
    Array<Index> nodes;  // the vertex of `bipartite` for each node of `graph`
    Array<Index> dense_nodes;
    Graph graph;
    Count completed_work = 0;
    std::unique_ptr<NestedDissection> dissection;
    std::unique_ptr<MinimumDegree> minimum_degree;

    void remove_dense_nodes(const bool *is_late);
    void build_graph(const bool *is_late);
};
