// The decimal values of entries to 96 bits, and matrix-vector products with rigorous error bounds.
#include "exact/double_word.hpp"
#include "support/decimal.hpp"
#include "support/threads.hpp"

namespace exact {
namespace {

// With at most 15 roundings, for any exponent that a double has.
DoubleWord compute_power_of_five(int exponent) {
    constexpr int MAX_EXACT_EXPONENT = 22;
    double remaining_power = 1;
    for (int k = 0; k < exponent % MAX_EXACT_EXPONENT; k++) remaining_power *= 5;
    DoubleWord power = remaining_power;
    for (int k = 0; k < exponent / MAX_EXACT_EXPONENT; k++) power = power * 2384185791015625.0;
    return power;
}

// The shortest decimal is magnitude (1 + tail), to within 200u². Both are divided by the decimal's
// power of two, which keeps every operation far from overflow and underflow.
double compute_decimal_tail(double magnitude) {
    if (is_small_integer(magnitude)) return 0;
    const ShortestDecimal decimal(magnitude);
    const uint64_t last = decimal.digits & 0xFF;
    const DoubleWord digits = DoubleWord::two_sum(double(decimal.digits - last), double(last));
    const DoubleWord power = compute_power_of_five(std::abs(decimal.exponent));
    const DoubleWord value = decimal.exponent < 0 ? digits / power : digits * power;
    const double rounded = std::ldexp(magnitude, -decimal.exponent);
    return (value - rounded).high / rounded;
}

VECTORIZED void enclose_row(const Csr &A, const double *tails, Count i, const double *high,
                            const double *low, double &midpoint, double &radius) {
    DoubleWord sum;
    double magnitude = 0;
    double operand_magnitude = 0;
    for (Index e = A.start[i]; e < A.start[i + 1]; e++) {
        const Index j = A.index[e];
        const DoubleWord term =
            DoubleWord::from_tail(A.value[e], tails[e]) * DoubleWord::two_sum(high[j], low[j]);
        sum = sum + term;
        magnitude += std::fabs(term.high);
        operand_magnitude += std::fabs(high[j]) + std::fabs(low[j]) + std::fabs(A.value[e]);
    }
    // Each term incurs a relative error of 2^-96 in its entry, its product and every sum. Twice
    // that covers second-order terms and the rounding of the bound. The last two cover underflow.
    midpoint = sum.high;
    radius = 0x1p-95 * (A.length(i) + 2.0) * magnitude + 0x1p-52 * std::fabs(midpoint) +
             (0x1p-900 * operand_magnitude + 0x1p-400);
}

}  // namespace

// No value may be subnormal.
EXPORT void epra_compute_decimal_tails(Count count, const double *values, double *tails) {
    parallel_for(count, 4 * count,
                 [&](Count e) { tails[e] = compute_decimal_tail(std::fabs(values[e])); });
}

// The exact A (high + low) lies within `radius` of `midpoint`.
EXPORT void epra_enclose_product(const Csr &A, const double *tails, const double *high,
                                 const double *low, double *midpoint, double *radius) {
    parallel_for(A.rows, 8 * A.nonzeros(),
                 [&](Count i) { enclose_row(A, tails, i, high, low, midpoint[i], radius[i]); });
}

// high + low -= change.
EXPORT void epra_subtract_from_pairs(Count count, double *high, double *low, const double *change) {
    for (Count j = 0; j < count; j++) {
        const DoubleWord difference = DoubleWord(high[j], low[j]) - change[j];
        high[j] = difference.high;
        low[j] = difference.low;
    }
}

}  // namespace exact
