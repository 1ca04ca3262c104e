// Counts the decimal digits of input values, for applications/linear/tolerances.py.
#include "support/decimal.hpp"
#include "support/threads.hpp"

// For each value, the number of significant digits of its shortest decimal form, and the power of
// ten of the last one. Both are 0 for an integer below 2^53 and for a value that is not finite.
EXPORT void epra_count_digits(Count count, const double *values, Index *digit_counts,
                              Index *exponents) {
    parallel_for(count, 8 * count, [=](Count k) {
        const double magnitude = std::fabs(values[k]);
        digit_counts[k] = exponents[k] = 0;
        if (!std::isfinite(magnitude) || is_small_integer(magnitude)) return;
        const ShortestDecimal decimal(magnitude);
        exponents[k] = decimal.exponent;
        for (uint64_t digits = decimal.digits; digits > 0; digits /= 10) digit_counts[k]++;
    });
}
