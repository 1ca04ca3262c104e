// A small vertex separator, by the multilevel scheme of Karypis and Kumar (1998): coarsen by
// heavy-edge matching, cut the coarsest graph, and refine the cut while uncoarsening.
#include <numeric>

#include "ordering/graph.hpp"

namespace {

constexpr Index COARSEST_SIZE = 100;
constexpr double MAX_COARSENING_RATIO = 0.85;  // a level that keeps more of its nodes is the last
constexpr double MAX_PART_FRACTION = 0.62;  // a small separator matters more than balance
constexpr int INITIAL_CUT_COUNT = 6;
// The finest levels cost most and affect the cut least, so only the others are retried.
constexpr Index RETRY_COARSENING_FACTOR = 24;
constexpr int RETRY_COUNT = 4;
constexpr int MAX_PASSES = 12;

struct Random {
    uint64_t state = 0;
    Index draw_below(Index bound) {
        return Index((mix_bits(state++) >> 32) * uint64_t(bound) >> 32);
    }
};

// A graph with node and edge weights. An empty array means unit weights.
struct Level {
    const Graph &graph;
    const Array<Index> &node_weights;
    const Array<Index> &edge_weights;
    Count total_weight;

    Index size() const { return graph.size(); }
    Index node_weight(Index node) const { return node_weights.empty() ? 1 : node_weights[node]; }
    Index edge_weight(Count edge) const { return edge_weights.empty() ? 1 : edge_weights[edge]; }
};

struct Cut {
    Array<Part> parts;
    Count weights[3] = {};

    // Penalizes imbalance: a cut that leaves one part nearly empty is small but useless.
    double compute_cost() const {
        const double half_weight = (weights[LEFT] + weights[RIGHT] + 2) / 2.0;
        return (weights[SEPARATOR] + 1) * half_weight * half_weight / (weights[LEFT] + 1) /
               (weights[RIGHT] + 1);
    }
};

// Matches each node with the unmatched neighbor that has the highest edge weight per node weight.
Array<Index> match_heavy_edges(const Level &level, Random &random) {
    constexpr Index WINDOW_SIZE = 4096;  // nodes are shuffled within a window, for cache locality
    const Index size = level.size();
    const Count max_weight = 3 * level.total_weight / (2 * COARSEST_SIZE) + 1;
    Array<Index> order(size);
    std::iota(order.begin(), order.end(), 0);
    for (Index k = 0; k < size; k++)
        std::swap(order[k], order[k + random.draw_below(std::min(WINDOW_SIZE, size - k))]);
    Array<Index> mate(size, -1);
    Array<Index> unmatched_neighbor_of(size, -1);
    for (Index node : order) {
        if (mate[node] >= 0) continue;
        Index best = -1;
        float best_rating = 0;
        for (Count e = level.graph.start[node]; e < level.graph.start[node + 1]; e++) {
            const Index other = level.graph.neighbor[e];
            if (mate[other] >= 0 || level.node_weight(node) + level.node_weight(other) > max_weight)
                continue;
            const float rating = float(level.edge_weight(e)) / float(level.node_weight(other));
            if (rating <= best_rating) continue;
            best = other;
            best_rating = rating;
        }
        mate[node] = best < 0 ? node : best;
        mate[mate[node]] = node;
        if (best >= 0 || 2 * level.node_weight(node) > max_weight) continue;
        // Two-hop matching: the leaves of a star have no unmatched neighbor, so they pair up.
        const Index center = level.graph.degree(node) ? *level.graph[node].begin() : 0;
        Index &unmatched = unmatched_neighbor_of[center];
        if (level.graph.degree(node) > 2) continue;
        if (unmatched >= 0) std::swap(mate[node], mate[unmatched]);
        unmatched = unmatched >= 0 ? -1 : node;
    }
    return mate;
}

struct CoarseGraph {
    Graph graph;
    Array<Index> node_weights;
    Array<Index> edge_weights;
    Array<Index> node_of;

    CoarseGraph(const Level &fine, Random &random) : node_of(fine.size()) {
        const Array<Index> mate = match_heavy_edges(fine, random);
        Index size = 0;
        for (Index node = 0; node < fine.size(); node++)
            node_of[node] = mate[node] < node ? node_of[mate[node]] : size++;
        graph.neighbor.reserve(fine.graph.edges());
        edge_weights.reserve(fine.graph.edges());
        Array<Count> edge_to(size, -1);
        for (Index node = 0; node < fine.size(); node++) {
            if (mate[node] < node) continue;
            node_weights.push_back(0);
            merge_node(fine, node, edge_to);
            if (mate[node] != node) merge_node(fine, mate[node], edge_to);
            graph.end_node();
        }
    }

    void merge_node(const Level &fine, Index node, Array<Count> &edge_to) {
        constexpr Index MAX_EDGE_WEIGHT = 1 << 29;
        const Count first = graph.start.back();
        node_weights.back() += fine.node_weight(node);
        for (Count e = fine.graph.start[node]; e < fine.graph.start[node + 1]; e++) {
            const Index other = node_of[fine.graph.neighbor[e]];
            if (other == node_of[node]) continue;
            if (edge_to[other] < first) {
                edge_to[other] = graph.edges();
                graph.neighbor.push_back(other);
                edge_weights.push_back(0);
            }
            Index &edge_weight = edge_weights[edge_to[other]];
            edge_weight = std::min(edge_weight + fine.edge_weight(e), MAX_EDGE_WEIGHT);
        }
    }
};

// Fiduccia-Mattheyses refinement. Each pass moves separator nodes to one part, which pulls their
// neighbors from the other part into the separator, and keeps the best cut that it visited.
class Refinement {
  public:
    Refinement(const Level &level, Cut &cut) : level(level), cut(cut), gains(level.size()) {
        for (Index node = 0; node < level.size(); node++)
            if (cut.parts[node] == SEPARATOR) separator.push_back(node);
        Part to = cut.weights[LEFT] < cut.weights[RIGHT] ? LEFT : RIGHT;
        for (int pass = 0, stall_count = 0; pass < MAX_PASSES && stall_count < 2; pass++) {
            stall_count = run_pass(to) ? 0 : stall_count + 1;
            to = Part(1 - to);
        }
    }

  private:
    struct Change {
        Index node;
        Part from;
    };
    const Level &level;
    Cut &cut;
    Array<Index> gains;
    Array<Index> separator;
    Array<Change> changes;
    Array<std::pair<int64_t, Index>> heap;  // the newest of equal gains comes first
    uint32_t push_count = 0;

    void set_part(Index node, Part part) {
        cut.weights[cut.parts[node]] -= level.node_weight(node);
        cut.weights[part] += level.node_weight(node);
        cut.parts[node] = part;
    }

    void move_node(Index node, Part part) {
        changes.push_back({node, cut.parts[node]});
        set_part(node, part);
    }

    void push_gain(Index node) {
        heap.emplace_back(gains[node] * (int64_t(1) << 32) + push_count++, node);
        std::push_heap(heap.begin(), heap.end());
    }

    void move_to_separator(Index node, Part from) {
        move_node(node, SEPARATOR);
        gains[node] = level.node_weight(node);
        for (Index other : level.graph[node]) {
            if (cut.parts[other] == from) gains[node] -= level.node_weight(other);
            if (cut.parts[other] != SEPARATOR) continue;
            gains[other] += level.node_weight(node);
            push_gain(other);
        }
        push_gain(node);
    }

    bool run_pass(Part to) {
        const Part from = Part(1 - to);
        heap.clear();
        changes.clear();
        for (Index node : separator) {
            gains[node] = level.node_weight(node);
            for (Index other : level.graph[node])
                gains[node] -= (cut.parts[other] == from) * level.node_weight(other);
            push_gain(node);
        }
        const Count max_stalled_moves = std::min<Count>(3 * separator.size(), 300);
        double best = cut.compute_cost();
        size_t kept = 0;
        for (Count stall_count = 0; !heap.empty() && stall_count < max_stalled_moves;) {
            std::pop_heap(heap.begin(), heap.end());
            const Index node = heap.back().second;
            heap.pop_back();
            if (cut.parts[node] != SEPARATOR) continue;
            if (cut.weights[to] + level.node_weight(node) > MAX_PART_FRACTION * level.total_weight)
                break;
            move_node(node, to);
            for (Index other : level.graph[node])
                if (cut.parts[other] == from) move_to_separator(other, from);
            stall_count++;
            if (cut.compute_cost() >= best) continue;
            best = cut.compute_cost();
            kept = changes.size();
            stall_count = 0;
        }
        roll_back_to(kept);
        return kept > 0;
    }

    void roll_back_to(size_t count) {
        for (; changes.size() > count; changes.pop_back())
            set_part(changes.back().node, changes.back().from);
        for (const Change &change : changes)
            if (change.from != SEPARATOR) separator.push_back(change.node);
        const auto has_left = [&](Index node) { return cut.parts[node] != SEPARATOR; };
        separator.erase(std::remove_if(separator.begin(), separator.end(), has_left),
                        separator.end());
    }
};

// Grows one part breadth first from a random node. Its frontier is the separator.
Cut grow_cut(const Level &level, Random &random) {
    Cut cut{Array<Part>(level.size(), RIGHT)};
    Array<Index> queue;
    const auto enqueue = [&](Index node) {
        if (cut.parts[node] != RIGHT) return;
        cut.parts[node] = SEPARATOR;
        queue.push_back(node);
    };
    Index root = random.draw_below(level.size());
    Count grown = 0;
    for (size_t head = 0; grown < 0.4 * level.total_weight; head++) {
        for (; head == queue.size(); root = (root + 1) % level.size()) enqueue(root);
        cut.parts[queue[head]] = LEFT;
        grown += level.node_weight(queue[head]);
        for (Index other : level.graph[queue[head]]) enqueue(other);
    }
    for (Index node = 0; node < level.size(); node++)
        cut.weights[cut.parts[node]] += level.node_weight(node);
    Refinement(level, cut);
    return cut;
}

template <class Attempt> Cut select_best_cut(int attempts, Attempt attempt) {
    Cut best = attempt();
    while (--attempts > 0)
        if (Cut cut = attempt(); cut.compute_cost() < best.compute_cost()) best = std::move(cut);
    return best;
}

Cut compute_cut(const Level &level, Index retry_below, Random &random) {
    if (level.size() > COARSEST_SIZE && level.size() < retry_below)
        return select_best_cut(RETRY_COUNT, [&] { return compute_cut(level, 0, random); });
    const auto compute_initial_cut = [&] {
        return select_best_cut(INITIAL_CUT_COUNT, [&] { return grow_cut(level, random); });
    };
    if (level.size() <= COARSEST_SIZE) return compute_initial_cut();
    const CoarseGraph coarse(level, random);
    if (coarse.graph.size() > MAX_COARSENING_RATIO * level.size()) return compute_initial_cut();
    const Level next{coarse.graph, coarse.node_weights, coarse.edge_weights, level.total_weight};
    Cut cut = compute_cut(next, retry_below, random);
    Array<Part> parts(level.size());
    for (Index node = 0; node < level.size(); node++) parts[node] = cut.parts[coarse.node_of[node]];
    cut.parts = std::move(parts);
    Refinement(level, cut);
    return cut;
}

}  // namespace

Array<Part> find_separator(const Graph &graph) {
    const Array<Index> unit_weights;
    Random random;
    return compute_cut({graph, unit_weights, unit_weights, graph.size()},
                       graph.size() / RETRY_COARSENING_FACTOR, random)
        .parts;
}
