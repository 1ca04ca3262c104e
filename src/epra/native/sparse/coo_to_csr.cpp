// Converts coordinate entries to CSR, in parallel.
//
// Scattering each entry straight to its row would miss the cache every time. So entries first go to
// one of a few hundred bands of rows, and each band is then sorted while it stays in the cache.
#include <utility>

#include "support/threads.hpp"

namespace {

constexpr Count MAX_BANDS = 512;
constexpr Count MAX_PARTITIONS = 64;
constexpr Count ENTRIES_PER_PARTITION = 1 << 16;

struct Entry {
    Index row, column;
    double value;
};

// Sorts banded[first, last), the entries of rows [first_row, end_row), into the CSR arrays.
void sort_band(Entry *banded, Index first, Index last, Count first_row, Count end_row, Index *start,
               Index *columns, double *values) {
    std::fill(start + first_row, start + end_row, 0);
    for (Index k = first; k < last; k++) start[banded[k].row]++;
    Index end = first;
    for (Count i = first_row; i < end_row; i++) {
        end += start[i];
        start[i] = end;
    }
    for (Index k = last; k-- > first;) {
        const Index offset = --start[banded[k].row];
        columns[offset] = banded[k].column;
        values[offset] = banded[k].value;
    }
    for (Count i = first_row; i < end_row; i++) {
        const Index from = start[i];
        const Index to = i + 1 < end_row ? start[i + 1] : last;
        if (std::is_sorted(columns + from, columns + to)) continue;
        for (Index k = from; k < to; k++) {
            banded[k].column = columns[k];
            banded[k].value = values[k];
        }
        std::sort(banded + from, banded + to,
                  [](const Entry &a, const Entry &b) { return a.column < b.column; });
        for (Index k = from; k < to; k++) {
            columns[k] = banded[k].column;
            values[k] = banded[k].value;
        }
    }
}

}  // namespace

// Reorders `columns` and `values` in place and fills the m + 1 row starts. Duplicates are kept.
// `scratch` must hold two doubles for each entry.
EXPORT Count epra_compress_rows(Count m, Count count, const Index *rows, Index *columns,
                                double *values, Index *start, double *scratch) {
    return catch_bad_alloc([&] {
        int shift = 0;
        while ((m >> shift) >= MAX_BANDS) shift++;
        const Count band_count = (m >> shift) + 1;
        const Count partition_count = std::min(count / ENTRIES_PER_PARTITION + 1, MAX_PARTITIONS);
        std::vector<Index> next(partition_count * band_count);
        std::vector<Index> band_start(band_count + 1);
        const auto for_each_entry = [&](auto visit) {
            run_chunks(partition_count, [&](Count p) {
                Index *const cursors = &next[p * band_count];
                const Count end = count * (p + 1) / partition_count;
                for (Count k = count * p / partition_count; k < end; k++)
                    visit(k, cursors[rows[k] >> shift]);
            });
        };
        for_each_entry([](Count, Index &size) { size++; });
        Index total = 0;
        for (Count b = 0; b < band_count; b++) {
            for (Count p = 0; p < partition_count; p++)
                total += std::exchange(next[p * band_count + b], total);
            band_start[b + 1] = total;
        }
        Entry *const banded = reinterpret_cast<Entry *>(scratch);
        for_each_entry(
            [&](Count k, Index &cursor) { banded[cursor++] = {rows[k], columns[k], values[k]}; });
        parallel_for(band_count, count, [&](Count b) {
            sort_band(banded, band_start[b], band_start[b + 1], b << shift,
                      std::min((b + 1) << shift, m), start, columns, values);
        });
        start[m] = total;
    });
}
