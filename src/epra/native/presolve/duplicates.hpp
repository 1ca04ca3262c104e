// Detects parallel rows or columns by hashing, incrementally as the matrix changes.
#pragma once
#include <cstring>

#include "presolve/dynamic_matrix.hpp"

class DuplicateFinder {
  public:
    struct Slot {
        uint32_t hash = 0;
        Index vector = NONE;
    };
    struct Match {
        Slot *slot;  // of the vector that was inserted first, or null
        double factor;  // this vector is `factor` times that one
    };

    DuplicateFinder(DynamicMatrix &A, Axis axis)
        : A(A), axis(axis), table(2 * A.vectors[axis].size() + PROBE_COUNT) {}

    // Returns a vector parallel to `index`, or inserts `index` into the table if there is none.
    Match find_or_insert(Index index) {
        const uint32_t hash = get_hash(index);
        Slot *const bucket = get_bucket(hash);
        Slot *slot = bucket;
        for (; slot < bucket + PROBE_COUNT && slot->vector != NONE; slot++) {
            if (slot->hash != hash || slot->vector == index) continue;
            if (const double factor = compute_ratio(index, slot->vector)) return {slot, factor};
        }
        if (slot == bucket + PROBE_COUNT)
            slot = std::find_if(bucket, bucket + PROBE_COUNT - 1, [&](const Slot &old) {
                return !A.is_active(axis, old.vector) ||
                       A.vectors[axis][old.vector].hash != old.hash;
            });
        *slot = {hash, index};
        return {nullptr, 0};
    }

    void prefetch(Index index) {
        if (A.length(axis, index)) __builtin_prefetch(get_bucket(get_hash(index)));
    }

  private:
    static constexpr Index PROBE_COUNT = 8;  // slots of one cache line

    DynamicMatrix &A;
    const Axis axis;
    Array<Slot> table;  // vectors by their hash at insertion; stale slots are reused
    std::vector<Entry> entries;
    std::vector<Entry> other_entries;

    Slot *get_bucket(uint32_t hash) {
        return &table[uint64_t(hash) * (table.size() - PROBE_COUNT) >> 32];
    }

    static uint64_t hash_entry(Index minor, float ratio) {
        uint32_t bits;
        std::memcpy(&bits, &ratio, sizeof bits);
        const uint64_t hash = (uint64_t(bits) << 32 | uint32_t(minor)) * 0x9E3779B97F4A7C15u;
        return (hash ^ hash >> 29) * 0xBF58476D1CE4E5B9u;
    }

    static bool is_before(const Entry &a, const Entry &b) { return a.minor < b.minor; }

    // Equal for parallel vectors, whatever the order of their entries.
    uint32_t get_hash(Index index) {
        VectorState &vector = A.vectors[axis][index];
        if (vector.has_hash) return vector.hash;
        uint64_t sum = 0;
        if (A.is_unmodified(axis, index)) {
            const Csr &M = A.original[axis];
            const double first_value = M.value[vector.begin];
            for (Index k = vector.begin; k < vector.end; k++)
                sum += hash_entry(M.index[k], float(M.value[k] / first_value));
        } else {
            A.read_entries(axis, index, entries);
            const double first_value =
                std::min_element(entries.begin(), entries.end(), is_before)->value;
            for (const Entry &entry : entries)
                sum += hash_entry(entry.minor, float(entry.value / first_value));
        }
        vector.has_hash = true;
        vector.hash = uint32_t(sum >> 32);
        return vector.hash;
    }

    void read_sorted(Index index, std::vector<Entry> &out) {
        A.read_entries(axis, index, out);
        if (A.vectors[axis][index].head == NONE) return;
        std::sort(out.begin(), out.end(), [](auto &a, auto &b) { return is_before(a, b); });
    }

    // Returns the factor with `vector` = factor × `kept`, or 0 if they are not parallel.
    double compute_ratio(Index vector, Index kept) {
        if (A.length(axis, vector) != A.length(axis, kept)) return 0;
        read_sorted(vector, entries);
        read_sorted(kept, other_entries);
        const double factor = entries[0].value / other_entries[0].value;
        const int factor_roundings = entries[0].roundings + other_entries[0].roundings;
        for (size_t k = 0; k < entries.size(); k++) {
            if (entries[k].minor != other_entries[k].minor) return 0;
            const double gap = std::fabs(entries[k].value / other_entries[k].value - factor);
            const int roundings =
                entries[k].roundings + other_entries[k].roundings + factor_roundings;
            if (!(gap <= 2 * UNIT_ROUNDOFF * roundings * std::fabs(factor))) return 0;
        }
        return factor;
    }
};
