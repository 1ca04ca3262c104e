#include "ordering/ordering.hpp"

Ordering::Ordering(const Csr &A, const Csr &At, const bool *is_late, Count method)
    : bipartite{A, At} {
    for (Index vertex = 0; vertex < bipartite.size(); vertex++)
        if (bipartite.is_row(vertex) || is_late[vertex - bipartite.rows()]) nodes.push_back(vertex);
    if (method == NATURAL) {
        result = std::make_unique<EliminationOrder>(bipartite, nodes);
        return;
    }
    remove_dense_nodes(is_late);
    build_graph(is_late);
    if (method == NESTED_DISSECTION) dissection = std::make_unique<NestedDissection>(graph);
    else minimum_degree = std::make_unique<MinimumDegree>(std::move(graph), Array<Index>());
}

// A dense node would be scanned at nearly every pivot, and would be eliminated late anyway. So it
// is ordered last, unless there are so many that their dense block would outweigh their edges.
void Ordering::remove_dense_nodes(const bool *is_late) {
    constexpr double MIN_DENSE_DEGREE = 200;
    constexpr double MIN_RATIO_TO_MEAN = 10;
    Array<double> degrees(bipartite.size());
    const double total =
        parallel_sum(Count(nodes.size()), bipartite.A.nonzeros(), [&](Count begin, Count end) {
            double sum = 0;
            for (Count k = begin; k < end; k++) {
                double degree = 0;
                bipartite.for_each_neighbor(nodes[k], [&](Index other, Index) {
                    const bool is_node =
                        bipartite.is_row(other) || is_late[other - bipartite.rows()];
                    degree += is_node ? 1 : bipartite.length(other) - 1;
                });
                degrees[nodes[k]] = std::min(degree, double(nodes.size()));
                sum += degrees[nodes[k]];
            }
            return sum;
        });
    const double threshold =
        std::max(MIN_DENSE_DEGREE, MIN_RATIO_TO_MEAN * total / std::max<double>(nodes.size(), 1));
    for (Index vertex : nodes)
        if (degrees[vertex] > threshold) dense_nodes.push_back(vertex);
    std::stable_sort(dense_nodes.begin(), dense_nodes.end(),
                     [&](Index a, Index b) { return degrees[a] > degrees[b]; });
    while (!dense_nodes.empty() && degrees[dense_nodes.back()] < double(dense_nodes.size()))
        dense_nodes.pop_back();
    std::reverse(dense_nodes.begin(), dense_nodes.end());
    for (Index dense_node : dense_nodes) degrees[dense_node] = -1;
    const auto is_dense = [&](Index vertex) { return degrees[vertex] < 0; };
    nodes.erase(std::remove_if(nodes.begin(), nodes.end(), is_dense), nodes.end());
}

// Each column that is eliminated first makes a clique of its rows. A late column is a node,
// adjacent to its rows.
void Ordering::build_graph(const bool *is_late) {
    const Index size = Index(nodes.size());
    const Index dense_node = size;
    Array<Index> node_of(bipartite.size(), dense_node);
    for (Index k = 0; k < size; k++) node_of[nodes[k]] = k;
    Array<Index> seen(size + 1, -1);
    Array<Index> neighbors(size + 1);
    graph.start.reserve(size + 1);
    for (Index k = 0; k < size; k++) {
        Index count = 0;
        const auto add_neighbor = [&](Index vertex, Index) {
            const Index node = node_of[vertex];
            neighbors[count] = node;
            count += seen[node] != k;
            seen[node] = k;
        };
        seen[k] = k;
        seen[dense_node] = k;
        bipartite.for_each_neighbor(nodes[k], [&](Index other, Index e) {
            if (bipartite.is_row(other) || is_late[other - bipartite.rows()])
                return add_neighbor(other, e);
            bipartite.for_each_neighbor(other, add_neighbor);
            completed_work += bipartite.length(other) / 4;
        });
        graph.neighbor.insert(graph.neighbor.end(), neighbors.begin(), neighbors.begin() + count);
        graph.end_node();
    }
    completed_work += graph.edges();
}

void Ordering::advance(Count max_work, double max_flops) {
    while (dissection && work() < max_work) {
        dissection->advance();
        if (!dissection->is_done()) continue;
        minimum_degree = std::make_unique<MinimumDegree>(std::move(graph), dissection->stages);
        completed_work += dissection->work;
        dissection.reset();
    }
    if (!minimum_degree) return;
    minimum_degree->advance(max_work - completed_work, max_flops);
    if (!minimum_degree->is_done()) return;
    Array<Index> sequence = std::move(minimum_degree->order);
    completed_work += minimum_degree->work;
    minimum_degree.reset();
    for (Index &node : sequence) node = nodes[node];
    sequence.insert(sequence.end(), dense_nodes.begin(), dense_nodes.end());
    result = std::make_unique<EliminationOrder>(bipartite, sequence);
}

Count Ordering::work() const {
    return completed_work + (dissection ? dissection->work : 0) +
           (minimum_degree ? minimum_degree->work : 0);
}

double Ordering::estimate_min_flops() const {
    return result ? result->flops : minimum_degree ? minimum_degree->estimate_min_flops() : 0;
}

// Marks the columns that are longer than `max_length`, or than one of their rows.
EXPORT void epra_mark_late_columns(const Csr &A, const Csr &At, Count max_length, bool *is_late) {
    parallel_for(At.rows, At.nonzeros(), [&](Count j) {
        const Index length = At.length(j);
        const auto is_shorter = [&](Index i) { return A.length(i) < length; };
        const Index *rows = At.index + At.start[j];
        is_late[j] = length > max_length || std::any_of(rows, rows + length, is_shorter);
    });
}

EXPORT NativeObject *epra_create_ordering(const Csr &A, const Csr &At, const bool *is_late,
                                          Count method) {
    return create_object<Ordering>(A, At, is_late, method);
}

// Continues the ordering up to `max_work` or `max_flops`. Returns 1 once it is complete, else 0.
// `cost` receives the work and the flops and, at the end, the factor's nonzeros, products and size.
EXPORT Count epra_advance_ordering(Ordering &ordering, Count max_work, double max_flops,
                                   double *cost) {
    return catch_bad_alloc([&] {
        ordering.advance(max_work, max_flops);
        cost[0] = double(ordering.work());
        cost[1] = ordering.estimate_min_flops();
        if (!ordering.result) return 0;
        cost[2] = ordering.result->nonzeros;
        cost[3] = ordering.result->products;
        cost[4] = ordering.result->size();
        return 1;
    });
}
