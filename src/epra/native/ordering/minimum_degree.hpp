// Approximate minimum degree on a quotient graph, after Amestoy, Davis and Duff (1996), with the
// mean-fill score of Rothberg and Eisenstat (1998). Nodes are eliminated stage by stage, so that it
// can complete a nested dissection. It runs incrementally and keeps a lower bound on the cost of
// the factor, so that a caller can abandon a matrix with heavy fill-in early.
#pragma once
#include "ordering/graph.hpp"

class MinimumDegree {
  public:
    Array<Index> order;
    Count work = 0;

    MinimumDegree(Graph graph, const Array<Index> &stages)
        : size(graph.size()), remaining(size), lists(std::move(graph.neighbor)), nodes(size),
          score_heads(size + 1, NONE), hash_heads(size, NONE) {
        order.reserve(size);
        for (Index i = 0; i < size; i++) {
            Node &node = nodes[i];
            node.start = graph.start[i];
            node.last_merged = i;
            node.length = graph.degree(i);
            node.degree = node.length;
            node.score = node.length;
            node.stage = stages.empty() ? 0 : stages[i];
        }
    }

    bool is_done() const { return remaining == 0; }

    // Includes the remaining work for the last clique, or for the edges of all listed nodes.
    double estimate_min_flops() const {
        const double clique = last_clique_weight;
        const double degree = min_score;
        return flops + std::max(clique * clique * clique / 3, listed_count * degree * degree / 4);
    }

    void advance(Count max_work, double max_flops) {
        while (remaining > 0 && work < max_work) {
            while (listed_count == 0) open_next_stage();
            while (score_heads[min_score] == NONE) min_score++;
            if (estimate_min_flops() > max_flops) break;
            eliminate(score_heads[min_score]);
        }
    }

  private:
    // A variable lists its elements, then its variables. An element lists its variables.
    struct Node {
        Count start;
        Count stamp = 0;
        Index length;
        Index elements = 0;
        Index weight = 1;  // the size of the supervariable; 0 once it is merged or eliminated
        Index degree;  // of an element, the weight of its variables, or NONE once absorbed
        Index external_weight = 0;  // of an element, its weight outside the current pivot's clique
        Index stage;
        Index score;
        Index next = NONE;
        Index previous = NONE;
        Index next_merged = NONE;
        Index last_merged;
        Index hash = 0;
    };
    Index size;
    Index remaining;
    Index listed_count = 0;
    Index stage = -1;
    Index min_score = 0;
    Index last_clique_weight = 0;
    Count stamp = 0;
    double flops = 0;
    Array<Index> lists;
    Array<Node> nodes;
    Array<Index> score_heads;
    Array<Index> hash_heads;
    Array<Index> clique;

    void open_next_stage() {
        stage++;
        for (Index i = size - 1; i >= 0; i--)
            if (nodes[i].weight) link_by_score(i);
    }

    void link_by_score(Index i) {
        Node &node = nodes[i];
        if (node.stage != stage) return;
        node.previous = NONE;
        node.next = score_heads[node.score];
        if (node.next != NONE) nodes[node.next].previous = i;
        score_heads[node.score] = i;
        min_score = std::min(min_score, node.score);
        listed_count++;
    }

    void unlink_by_score(Index i) {
        const Node &node = nodes[i];
        if (node.stage != stage) return;
        if (node.next != NONE) nodes[node.next].previous = node.previous;
        if (node.previous == NONE) score_heads[node.score] = node.next;
        else nodes[node.previous].next = node.next;
        listed_count--;
    }

    Index append_to_order(Index i) {
        for (Index k = i; k != NONE; k = nodes[k].next_merged) order.push_back(k);
        const Index weight = nodes[i].weight;
        remaining -= weight;
        nodes[i].weight = 0;
        return weight;
    }

    void eliminate(Index pivot) {
        unlink_by_score(pivot);
        Index width = append_to_order(pivot);
        gather_clique(pivot);
        compute_external_weights();
        for (Index i : clique)
            if (!prune_adjacency(i, pivot)) width += append_to_order(i);
        merge_supervariables();

        Node &element = nodes[pivot];
        element.start = Count(lists.size());
        element.degree = 0;
        for (Index i : clique) {
            if (!nodes[i].weight) continue;
            lists.push_back(i);
            element.degree += nodes[i].weight;
        }
        element.length = Index(lists.size() - element.start);
        last_clique_weight = element.degree;
        for (Index i : clique)
            if (nodes[i].weight) update_score(i);
        for (Index k = 0; k < width; k++)
            flops += double(last_clique_weight + k) * (last_clique_weight + k);
    }

    // The score is the degree that would give a single variable the same mean fill.
    void update_score(Index i) {
        Node &node = nodes[i];
        const Count degree_bound =
            std::min<Count>(Count(node.degree) + last_clique_weight, remaining);
        node.degree = Index(degree_bound - node.weight);
        const double degree = node.degree;
        const double clique_degree = last_clique_weight - node.weight;
        node.score =
            Index(std::sqrt((degree * degree - clique_degree * clique_degree) / node.weight));
        link_by_score(i);
    }

    void gather_clique(Index pivot) {
        clique.clear();
        stamp++;
        const auto add_variables = [&](Count begin, Count end) {
            for (Count k = begin; k < end; k++) {
                Node &node = nodes[lists[k]];
                if (!node.weight || node.stamp == stamp) continue;
                node.stamp = stamp;
                unlink_by_score(lists[k]);
                clique.push_back(lists[k]);
            }
        };
        const Node &node = nodes[pivot];
        for (Count k = node.start; k < node.start + node.elements; k++) {
            Node &element = nodes[lists[k]];
            if (element.degree != NONE)
                add_variables(element.start, element.start + element.length);
            element.degree = NONE;
        }
        add_variables(node.start + node.elements, node.start + node.length);
    }

    void compute_external_weights() {
        for (Index i : clique) {
            const Node &node = nodes[i];
            for (Count k = node.start; k < node.start + node.elements; k++) {
                Node &element = nodes[lists[k]];
                const Index before =
                    element.stamp == stamp ? element.external_weight : element.degree;
                element.stamp = stamp;
                element.external_weight = before - node.weight;
            }
            work += 12 + node.length + node.elements;
        }
    }

    // Drops from i's list all that the new element covers. Returns false if i can be eliminated
    // with `pivot` (mass elimination).
    bool prune_adjacency(Index i, Index pivot) {
        Node &node = nodes[i];
        Index *list = &lists[node.start];
        Index kept = 0;
        Count degree = 0;
        Count hash = 0;
        for (Index k = 0; k < node.elements; k++) {
            Node &element = nodes[list[k]];
            if (element.external_weight == 0) element.degree = NONE;
            if (element.degree == NONE) continue;
            degree += element.external_weight;
            hash += list[k];
            list[kept++] = list[k];
        }
        const Index elements = kept;
        for (Index k = node.elements; k < node.length; k++) {
            const Node &other = nodes[list[k]];
            const bool is_kept = (other.weight != 0) & (other.stamp != stamp);
            degree += is_kept * other.weight;
            hash += is_kept * list[k];
            list[kept] = list[k];
            kept += is_kept;
        }
        if (kept == 0 && node.stage == stage) return false;
        list[kept] = list[elements];  // the pivot or one of its elements has freed a slot
        list[elements] = pivot;
        node.elements = elements + 1;
        node.length = kept + 1;
        node.degree = Index(std::min<Count>(node.degree, degree));
        node.hash = Index(hash % size);
        node.next = hash_heads[node.hash];
        hash_heads[node.hash] = i;
        return true;
    }

    // Variables with equal adjacency lists are indistinguishable, and are eliminated together.
    void merge_supervariables() {
        for (Index member : clique) {
            if (!nodes[member].weight) continue;
            Index &bucket = hash_heads[nodes[member].hash];
            for (Index i = bucket; i != NONE && nodes[i].next != NONE; i = nodes[i].next)
                if (nodes[i].weight) merge_indistinguishable(nodes[i]);
            bucket = NONE;
        }
    }

    void merge_indistinguishable(Node &node) {
        stamp++;
        for (Index k = 0; k < node.length; k++) nodes[lists[node.start + k]].stamp = stamp;
        const auto is_shared = [&](Index k) { return nodes[k].stamp == stamp; };
        for (Index j = node.next; j != NONE; j = nodes[j].next) {
            Node &other = nodes[j];
            const Index *list = &lists[other.start];
            if (!other.weight || other.length != node.length || other.stage != node.stage) continue;
            if (!std::all_of(list, list + other.length, is_shared)) continue;
            node.weight += other.weight;
            other.weight = 0;
            nodes[node.last_merged].next_merged = j;
            node.last_merged = other.last_merged;
        }
    }
};
