// The data structures of DynamicMatrix. Each new entry is in a row list and in a column list. A
// vector is a row or a column, and an entry's minor index is its position within that vector.
#pragma once
#include "support/common.hpp"

enum Axis { ROW, COLUMN };

constexpr Axis other_axis(Axis axis) { return Axis(1 - axis); }

// A value with so few bits is taken as exact, and the product of two is exact in a double.
inline bool fits_float(double value) { return double(float(value)) == value; }

// An entry of a row or a column.
struct Entry {
    Index minor;
    int roundings;  // a bound on the relative error, in roundoff units; parsing costs 1
    double value;
};

struct VectorState {
    Index begin;  // of its original entries
    Index end;
    Index head;  // of its new entries
    Index length;
    uint32_t hash = 0;
    bool is_queued = true;  // true until the initial sweep reaches it
    bool awaits_hash = false;
    bool has_hash = false;
    bool is_free = false;
};

// A row's entry counts by sign, and the xor of their columns (the column, if the count is 1).
struct SignCounts {
    enum Kind { POSITIVE, NEGATIVE, FREE };
    Index count[3] = {};
    Index column_xor[2] = {};

    void count_entry(Index j, bool is_free, double value, Index change) {
        const Index negative = -Index(!is_free && value < 0);
        const Index positive = -Index(!is_free && value > 0);
        count[POSITIVE] += change & positive;
        count[NEGATIVE] += change & negative;
        count[FREE] += change * is_free;
        column_xor[POSITIVE] ^= j & positive;
        column_xor[NEGATIVE] ^= j & negative;
    }
};

class BitSet {
  public:
    explicit BitSet(Count size) : words(size / 64 + 1) {}
    bool operator[](uint32_t k) const { return words[k / 64] >> k % 64 & 1; }
    void set(uint32_t k) { words[k / 64] |= uint64_t(1) << k % 64; }

  private:
    Array<uint64_t> words;
};

// An entry is present until it is erased, or its row or column is removed.
struct OriginalMatrix : Csr {
    BitSet is_erased;  // by entry
    BitSet is_removed;  // by vector

    explicit OriginalMatrix(const Csr &A) : Csr(A), is_erased(A.nonzeros()), is_removed(A.rows) {}

    // Returns the offset of `target` among the sorted indices in [begin, end), or NONE.
    Index search(Index begin, Index end, Index target) const {
        if (begin == end) return NONE;
        for (Index remaining = end - begin; remaining > 1; remaining -= remaining / 2)
            begin += index[begin + remaining / 2] <= target ? remaining / 2 : 0;
        return index[begin] == target ? begin : NONE;
    }
};

struct Link {
    Index vector[2];  // by Axis
    Index next[2];
    Index previous[2];
    double value;  // 0 in a node of the free list
};

class LinkedEntries {
  public:
    Array<Link> nodes;
    Array<uint8_t> roundings;

    LinkedEntries(Array<VectorState> *vectors, Count capacity) : vectors(vectors) {
        nodes.reserve(capacity);
        roundings.reserve(capacity);
    }

    const Link &operator[](Index e) const { return nodes[e]; }

    void add(Index i, Index j, double value, uint8_t entry_roundings) {
        Index e = free_head;
        if (e == NONE) {
            e = Index(nodes.size());
            nodes.emplace_back();
            roundings.emplace_back();
        } else {
            free_head = nodes[e].next[ROW];
        }
        nodes[e] = {{i, j}, {vectors[ROW][i].head, vectors[COLUMN][j].head}, {NONE, NONE}, value};
        roundings[e] = entry_roundings;
        for (Axis axis : {ROW, COLUMN}) {
            VectorState &vector = vectors[axis][nodes[e].vector[axis]];
            if (vector.head != NONE) nodes[vector.head].previous[axis] = e;
            vector.head = e;
        }
    }

    void erase(Index e) {
        Link &node = nodes[e];
        for (Axis axis : {ROW, COLUMN}) {
            const Index next = node.next[axis];
            const Index previous = node.previous[axis];
            if (previous == NONE) vectors[axis][node.vector[axis]].head = next;
            else nodes[previous].next[axis] = next;
            if (next != NONE) nodes[next].previous[axis] = previous;
        }
        node.value = 0;
        node.next[ROW] = free_head;
        free_head = e;
    }

    // Prefetches the lists of a batch of vectors in lockstep, so that their cache misses overlap.
    static constexpr Index PREFETCH_BATCH_SIZE = 16;
    void prefetch_lists(Axis axis, const Index *indices, Index count) const {
        Index cursors[PREFETCH_BATCH_SIZE];
        for (Index k = 0; k < count; k++) cursors[k] = vectors[axis][indices[k]].head;
        for (Index remaining = count; remaining > 1;) {
            const Index previous_count = remaining;
            remaining = 0;
            for (Index k = 0; k < previous_count; k++) {
                if (cursors[k] == NONE) continue;
                __builtin_prefetch(&roundings[cursors[k]]);
                cursors[remaining++] = nodes[cursors[k]].next[axis];
            }
        }
    }

  private:
    Array<VectorState> *vectors;  // by Axis
    Index free_head = NONE;
};
