// Cache-blocked sparse products, for an iterative solver that computes many with one pattern.
//
// A CSR or CSC product accesses one vector at random, and on a scattered pattern nearly every entry
// misses the cache. So a scattered panel of columns is copied into tiles: its slice of the vector
// stays in the cache while the rows are streamed in order. The other columns are read from the
// transpose, which is faster and needs no copy.

// No processor has a vector scatter-add instruction.
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("no-tree-vectorize")
#endif

#include <array>
#include <utility>

#include "support/threads.hpp"

namespace {

constexpr int STRIPE_BITS = 16;  // of a row within its tile
constexpr int MAX_PANEL_BITS = 15;  // 2^15 doubles fill half of a small L2 cache
constexpr Count INTERLEAVE = 4;  // streams per tile, to break dependencies between additions
constexpr Index MAX_TILED_LENGTH = 1000;  // a longer column would serialize the additions
constexpr Count CACHE_LINE_DOUBLES = 8;
constexpr Count CACHED_LINES = 4096;  // in the simulated cache
constexpr double MAX_MISS_RATE = 0.25;  // per entry, for a panel that is left untiled
constexpr Count MIN_PARTITION_WORK = 20000;  // entries, to amortize waking a thread
constexpr Count PANELS_PER_PARTITION = 16;  // for load balance

struct Entries {
    Array<uint16_t> row;
    Array<uint16_t> column;
    Array<double> value;
};

class TiledMatrix : public NativeObject {
  public:
    const Count partition_count;  // each runs on one thread and has its own sums

    // Only `is_active` columns are used. The last column is not copied, so its values may change.
    TiledMatrix(const Csr &A, const Csr &At, const bool *is_active)
        : partition_count(choose_partition_count(A)), At(At),
          bits(choose_panel_bits(A.columns, partition_count)), panel_count((A.columns >> bits) + 1),
          stripe_count((A.rows >> STRIPE_BITS) + 1), start(panel_count * stripe_count + 1, 0),
          buffers(partition_count << bits) {
        Array<char> is_scattered(panel_count);
        if (A.rows > CACHED_LINES * CACHE_LINE_DOUBLES)
            parallel_for(panel_count, A.nonzeros(),
                         [&](Count k) { is_scattered[k] = has_high_miss_rate(k, is_active); });
        Array<char> is_tiled(A.columns);
        for (Index j = 0; j < A.columns; j++) {
            const bool may_tile = At.length(j) <= MAX_TILED_LENGTH && j + 1 < A.columns;
            is_tiled[j] = is_active[j] && may_tile && is_scattered[j >> bits];
            if (is_active[j] && !is_tiled[j] && At.length(j)) untiled_columns.push_back(j);
        }
        if (std::count(is_tiled.begin(), is_tiled.end(), true)) fill_tiles(A, is_tiled);
        first_panel = partition_by_work(panel_count, [&](Count k) {
            return start[(k + 1) * stripe_count] - start[k * stripe_count];
        });
        first_untiled = partition_by_work(Count(untiled_columns.size()), [&](Count k) {
            return At.length(untiled_columns[k]) + 1;
        });
    }

    // For each range of columns, computes t = A'p (0 if p is null) and calls transform(first,
    // count, t). Unless `sums` is null, adds A t to the partition's sums. Returns the results' sum.
    template <class Transform> double multiply(const double *p, double *sums, Transform transform) {
        const auto multiply_partition = [&](Count partition) {
            double *const local = sums ? sums + partition * At.columns : nullptr;
            if (local) std::fill_n(local, At.columns, 0.0);
            double total = 0;
            for (Count k = first_panel[partition]; k < first_panel[partition + 1]; k++)
                total += multiply_panel(k, p, &buffers[partition << bits], local, transform);
            const Csr columns = At;  // a local copy, which `sums` cannot alias
            for (Count k = first_untiled[partition], end = first_untiled[partition + 1]; k < end;
                 k++)
                total += multiply_column(columns, untiled_columns[k], p, local, transform);
            return total;
        };
        return parallel_sum(partition_count, partition_count * MIN_PARTITION_WORK,
                            [&](Count begin, Count end) {
                                double total = 0;
                                for (Count partition = begin; partition < end; partition++)
                                    total += multiply_partition(partition);
                                return total;
                            });
    }

  private:
    const Csr At;
    const int bits;  // of a column within its panel
    const Count panel_count;
    const Count stripe_count;
    Array<Index> start;  // of each tile, by panel and then by stripe
    Entries entries;
    Array<Index> untiled_columns;
    // By partition. The two kinds are balanced separately, since a tiled entry costs far more.
    Array<Count> first_panel;
    Array<Count> first_untiled;
    Array<double> buffers;

    // With more partitions than entries per row, reducing their sums would cost more than it saves.
    static Count choose_partition_count(const Csr &A) {
        const Count max_count = std::max<Count>(2, A.nonzeros() / std::max<Count>(A.rows, 1));
        return std::max<Count>(
            1, std::min({get_thread_limit(), max_count, A.nonzeros() / MIN_PARTITION_WORK}));
    }

    static int choose_panel_bits(Count columns, Count partition_count) {
        int bits = MAX_PANEL_BITS;
        const Count min_panel_count =
            partition_count > 1 ? PANELS_PER_PARTITION * partition_count : 1;
        while (bits > 0 && columns >> bits < min_panel_count) bits--;
        return bits;
    }

    // Simulates a direct-mapped cache on the columns of `panel`, and tests against MAX_MISS_RATE.
    bool has_high_miss_rate(Count panel, const bool *is_active) const {
        std::array<Index, CACHED_LINES> cached{};
        Count entries = 0;
        Count miss_count = 0;
        for (Count j = panel << bits; j < std::min(At.rows, (panel + 1) << bits); j++)
            for (Index e = At.start[j]; is_active[j] && e < At.start[j + 1]; e++) {
                const Index cache_line = At.index[e] / CACHE_LINE_DOUBLES;
                miss_count +=
                    std::exchange(cached[cache_line % CACHED_LINES], cache_line) != cache_line;
                entries++;
            }
        return miss_count > CACHED_LINES + MAX_MISS_RATE * entries;
    }

    // Calls visit(tile, i, e) for each entry e of A that goes into a tile, in row order.
    template <class Visit>
    void for_each_tiled_entry(const Csr &A, const Array<char> &is_tiled, Visit visit) {
        parallel_for(stripe_count, A.nonzeros(), [&](Count stripe) {
            const Count end = std::min(A.rows, (stripe + 1) << STRIPE_BITS);
            for (Count i = stripe << STRIPE_BITS; i < end; i++)
                for (Index e = A.start[i]; e < A.start[i + 1]; e++)
                    if (is_tiled[A.index[e]])
                        visit((A.index[e] >> bits) * stripe_count + stripe, i, e);
        });
    }

    void fill_tiles(const Csr &A, const Array<char> &is_tiled) {
        // Counts are stripe-major, to avoid false sharing between threads.
        const auto get_slot = [&](Count i, Index e) {
            return (i >> STRIPE_BITS) * panel_count + (A.index[e] >> bits);
        };
        Array<Index> counts(panel_count * stripe_count, 0);
        for_each_tiled_entry(A, is_tiled,
                             [&](Count, Count i, Index e) { counts[get_slot(i, e)]++; });
        for (Count panel = 0; panel < panel_count; panel++)
            for (Count stripe = 0; stripe < stripe_count; stripe++) {
                const Count tile = panel * stripe_count + stripe;
                start[tile + 1] = start[tile] + counts[stripe * panel_count + panel];
            }
        entries.row.resize(start.back());
        entries.column.resize(start.back());
        entries.value.resize(start.back());
        Array<Index> &next = counts;
        std::fill(next.begin(), next.end(), 0);
        for_each_tiled_entry(A, is_tiled, [&](Count tile, Count i, Index e) {
            const Index size = start[tile + 1] - start[tile];
            Index &offset = next[get_slot(i, e)];
            entries.row[start[tile] + offset] = uint16_t(i);
            entries.column[start[tile] + offset] = uint16_t(A.index[e] & ((1 << bits) - 1));
            entries.value[start[tile] + offset] = A.value[e];
            offset = offset < size - INTERLEAVE ? offset + INTERLEAVE : offset % INTERLEAVE + 1;
        });
    }

    template <class Work> Array<Count> partition_by_work(Count item_count, Work get_work) const {
        Count total = 0;
        for (Count item = 0; item < item_count; item++) total += get_work(item);
        Array<Count> first;
        for (Count partition = 0, item = 0, done = 0; partition < partition_count; partition++) {
            while (item < item_count &&
                   done + get_work(item) / 2 < total * partition / partition_count)
                done += get_work(item++);
            first.push_back(item);
        }
        first.push_back(item_count);
        return first;
    }

    template <class Transform>
    double multiply_panel(Count panel, const double *p, double *__restrict t, double *sums,
                          Transform transform) {
        const uint16_t *const row = entries.row.data();
        const uint16_t *const column = entries.column.data();
        const double *const value = entries.value.data();
        const Index *const tile = &start[panel * stripe_count];
        const Count first = panel << bits;
        const Count count = std::min(At.rows - first, Count(1) << bits);
        if (tile[0] == tile[stripe_count]) return 0;
        std::fill_n(t, count, 0.0);
        for (Count stripe = 0; p && stripe < stripe_count; stripe++) {
            const double *const local = p + (stripe << STRIPE_BITS);
#pragma GCC unroll 4
            for (Count e = tile[stripe], end = tile[stripe + 1]; e < end; e++)
                t[column[e]] += value[e] * local[row[e]];
        }
        const double total = transform(first, count, t);
        for (Count stripe = 0; sums && stripe < stripe_count; stripe++) {
            double *const local = sums + (stripe << STRIPE_BITS);
#pragma GCC unroll 4
            for (Count e = tile[stripe], end = tile[stripe + 1]; e < end; e++)
                local[row[e]] += value[e] * t[column[e]];
        }
        return total;
    }

    template <class Transform>
    static double multiply_column(const Csr &At, Index j, const double *p, double *sums,
                                  Transform transform) {
        double t = p ? At.dot(j, p) : 0;
        const double total = transform(j, 1, &t);
        for (Index e = At.start[j]; sums && e < At.start[j + 1]; e++)
            sums[At.index[e]] += At.value[e] * t;
        return total;
    }
};

}  // namespace

EXPORT NativeObject *epra_create_tiles(const Csr &A, const Csr &At, const bool *is_active) {
    return create_object<TiledMatrix>(A, At, is_active);
}

EXPORT Count epra_count_tile_partitions(const TiledMatrix &tiles) { return tiles.partition_count; }

// Writes per-partition `sums` that add up to A W² A'p. Returns |W A'p|².
EXPORT double epra_apply_tiled_normal(TiledMatrix &tiles, const double *w, const double *p,
                                      double *sums) {
    return tiles.multiply(p, sums, [=](Count first, Count count, double *t) {
        double squared_norm = 0;
        for (Count k = 0; k < count; k++) {
            const double image = w[first + k] * t[k];
            squared_norm += image * image;
            t[k] = w[first + k] * image;
        }
        return squared_norm;
    });
}

// Writes per-partition `sums` that add up to A W z.
EXPORT void epra_apply_tiled_matvec(TiledMatrix &tiles, const double *w, const double *z,
                                    double *sums) {
    tiles.multiply(nullptr, sums, [=](Count first, Count count, double *t) {
        for (Count k = 0; k < count; k++) t[k] = w[first + k] * z[first + k];
        return 0.0;
    });
}

// Adds W A'y to `image`. An untiled column also appears as empty in its panel, so zeros are skipped
// to avoid a data race.
EXPORT void epra_add_tiled_rmatvec(TiledMatrix &tiles, const double *w, const double *y,
                                   double *image) {
    tiles.multiply(y, nullptr, [=](Count first, Count count, double *t) {
        for (Count k = 0; k < count; k++)
            if (t[k] != 0) image[first + k] += w[first + k] * t[k];
        return 0.0;
    });
}
