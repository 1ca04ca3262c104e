// Fused vector operations for one iteration of the smooth perceptron.

#include "support/threads.hpp"

EXPORT void epra_combine_vectors(Count size, double a, const double *x, double b, const double *y,
                                 double c, const double *z, double *out) {
    parallel_for(size, size, [=](Count i) { out[i] = a * x[i] + b * y[i] + c * z[i]; });
}

// Packs the entries of v - offset that exceed the threshold into `kept`, which may be v.
// Returns their number, and puts their sum in `sum`.
EXPORT Count epra_filter_above(Count size, const double *v, double offset, double threshold,
                               double *kept, double *sum) {
    Count count = 0;
    double total = 0;
    for (Count i = 0; i < size; i++) {
        const double entry = v[i] - offset;
        const bool is_kept = entry > threshold;
        kept[count] = entry;  // branch-free, since the comparison is unpredictable
        total += std::max(entry, threshold) * is_kept;
        count += is_kept;
    }
    *sum = total;
    return count;
}

// out = (v - offset - threshold)+.
EXPORT void epra_compute_excess(Count size, const double *v, double offset, double threshold,
                                double *out) {
    parallel_for(size, size, [=](Count i) { out[i] = std::max(v[i] - offset - threshold, 0.0); });
}

// With v = z - Pz, returns the sum of (v⁻)⁴ and sets `maxima` to {max(0, z), max(0, v)}.
EXPORT double epra_measure_cut(Count size, const double *z, const double *Pz, double *maxima) {
    double power_sum = 0;
    double max_z = 0;
    double max_v = 0;
    for (Count i = 0; i < size; i++) {
        const double v = z[i] - Pz[i];
        const double negative_part = (std::fabs(v) - v) / 2;
        power_sum += (negative_part * negative_part) * (negative_part * negative_part);
        max_z = std::max(max_z, z[i]);
        max_v = std::max(max_v, v);
    }
    maxima[0] = max_z;
    maxima[1] = max_v;
    return power_sum;
}
