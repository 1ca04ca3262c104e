// Cheap measures of the structure of a matrix's graph, computed before any ordering.
#include <numeric>
#include <utility>

#include "support/common.hpp"

namespace {

// Union-find. The counts of two sets add up when they are united.
struct DisjointSets {
    Array<Index> parent;
    Array<Index> count;

    explicit DisjointSets(Count size) : parent(size), count(size, 0) {
        std::iota(parent.begin(), parent.end(), 0);
    }

    Index find_root(Index k) {
        while (parent[k] != k) k = parent[k] = parent[parent[k]];
        return k;
    }

    Index unite(Index left, Index right) {
        const auto [first, second] = std::minmax({find_root(left), find_root(right)});
        if (first != second) count[first] += count[second];
        parent[second] = first;
        return first;
    }
};

// The rows in breadth-first order. Two rows are adjacent if they share a column of at most
// `max_length` entries.
struct LevelStructure {
    Array<Index> rows;
    Array<Index> start;  // of each level

    LevelStructure(const Csr &A, const Csr &At, Count max_length) {
        std::vector<bool> is_column_seen(A.columns);
        std::vector<bool> is_seen(A.rows);
        const auto enqueue = [&](Index i) {
            if (!is_seen[i] && A.length(i) <= max_length) rows.push_back(i);
            is_seen[i] = true;
        };
        size_t head = 0;
        for (Index root = 0; root < A.rows; root++)
            for (enqueue(root); head < rows.size();) {
                start.push_back(Index(head));
                for (const size_t end = rows.size(); head < end; head++)
                    for (Index e = A.start[rows[head]]; e < A.start[rows[head] + 1]; e++) {
                        const Index j = A.index[e];
                        if (is_column_seen[j] || At.length(j) > max_length) continue;
                        is_column_seen[j] = true;
                        std::for_each(At.index + At.start[j], At.index + At.start[j + 1], enqueue);
                    }
            }
        start.push_back(Index(rows.size()));
    }
};

}  // namespace

// Returns the maximum number of rows in one breadth-first level that are connected through deeper
// levels. Such sets are separators (Chepoi and Dragan, 2000): small in a tree of blocks, a slice of
// a mesh, and a large fraction of a random graph. Ignores rows and columns above `max_length`.
EXPORT Count epra_compute_level_width(const Csr &A, const Csr &At, Count max_length) {
    return catch_bad_alloc([&] {
        const LevelStructure levels(A, At, max_length);
        DisjointSets sets(A.rows);
        Array<Index> deepest_row(A.columns, -1);  // by column
        Index width = 0;
        for (size_t level = levels.start.size() - 1; level-- > 0;) {
            const Index *const begin = levels.rows.data() + levels.start[level];
            const Index *const end = levels.rows.data() + levels.start[level + 1];
            for (const Index *i = begin; i < end; i++)
                for (Index e = A.start[*i]; e < A.start[*i + 1]; e++) {
                    const Index j = A.index[e];
                    if (At.length(j) > max_length) continue;
                    if (deepest_row[j] < 0) deepest_row[j] = *i;
                    sets.unite(deepest_row[j], *i);
                }
            std::for_each(begin, end, [&](Index i) { sets.count[sets.find_root(i)]++; });
            for (const Index *i = begin; i < end; i++)
                width = std::max(width, std::exchange(sets.count[sets.find_root(*i)], 0));
        }
        return Count(width);
    });
}

// Adds the rows in `order` (ascending length) until one block has half of them. From that length
// on, a row is linking if it connects two blocks. Columns longer than `max_length` are ignored.
EXPORT Count epra_mark_linking_rows(const Csr &A, const Csr &At, Count max_length,
                                    const Index *order, bool *is_linking) {
    const auto for_each_column = [&](Index i, auto visit) {
        for (Index e = A.start[i]; e < A.start[i + 1]; e++)
            if (At.length(A.index[e]) <= max_length && At.length(A.index[e]) > 1) visit(A.index[e]);
    };
    // Unites the columns of each row shorter than `length_limit`. Returns the length of the first
    // row that makes a block too large, or else `length_limit`.
    const auto unite_rows = [&](DisjointSets &sets, Count length_limit) {
        for (Count k = 0; k < A.rows && A.length(order[k]) < length_limit; k++) {
            Index block = -1;
            for_each_column(order[k],
                            [&](Index j) { block = sets.unite(block < 0 ? j : block, j); });
            if (block >= 0 && ++sets.count[block] > A.rows / 2) return Count(A.length(order[k]));
        }
        return length_limit;
    };
    return catch_bad_alloc([&] {
        DisjointSets blocks(A.columns);
        const Count min_linking_length = unite_rows(blocks, A.columns + 1);
        blocks = DisjointSets(A.columns);
        unite_rows(blocks, min_linking_length);
        for (Index i = 0; i < A.rows; i++) {
            Index block = -1;
            is_linking[i] = false;
            for_each_column(i, [&](Index j) {
                is_linking[i] |= block >= 0 && blocks.find_root(j) != block;
                block = blocks.find_root(j);
            });
        }
    });
}

// Marks the rows of the largest connected block. Columns longer than `max_length` are ignored.
EXPORT Count epra_mark_largest_block(const Csr &At, Count max_length, bool *is_in_block) {
    return catch_bad_alloc([&] {
        DisjointSets blocks(At.columns);
        for (Index j = 0; j < At.rows; j++)
            for (Index e = At.start[j] + 1; e < At.start[j + 1] && At.length(j) <= max_length; e++)
                blocks.unite(At.index[e - 1], At.index[e]);
        for (Index i = 0; i < At.columns; i++) blocks.count[blocks.find_root(i)]++;
        const auto largest = std::max_element(blocks.count.begin(), blocks.count.end());
        for (Index i = 0; i < At.columns; i++)
            is_in_block[i] = blocks.find_root(i) == largest - blocks.count.begin();
    });
}
