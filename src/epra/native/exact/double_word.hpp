// Double-word arithmetic: a sum of two doubles, with a proven error bound per operation.
//
// Unlike DoubleDouble, every result is normalised without error, so |low| <= u |high| with
// u = 2^-53. Underflow aside, the errors are then under
//
//     4u² (|a| + |b|) for a + b,    9u² |a b| for a b,    32u² |a / b| for a / b,
//
// by adding up the roundings below. The proofs take 1024u² = 2^-96 for each.
#pragma once
#include <cfloat>
#include <cmath>

static_assert(FLT_EVAL_METHOD == 0, "each operation must be rounded to a double");
#ifdef __FAST_MATH__
#error "the bounds on rounding errors do not hold with -ffast-math"
#endif

namespace exact {

struct DoubleWord {
    double high, low;

    DoubleWord(double high = 0, double low = 0) : high(high), low(low) {}
    explicit operator double() const { return high; }

    // a + b, without error (Knuth).
    static DoubleWord two_sum(double a, double b) {
        const double high = a + b;
        const double b_virtual = high - a;
        return {high, (a - (high - b_virtual)) + (b - b_virtual)};
    }

    // Returns the entry whose exact value is value (1 + tail).
    static DoubleWord from_tail(double value, double tail) { return two_sum(value, value * tail); }

    friend DoubleWord operator+(DoubleWord a, DoubleWord b) {
        const DoubleWord leading = two_sum(a.high, b.high);
        return two_sum(leading.high, leading.low + (a.low + b.low));
    }
    friend DoubleWord operator-(DoubleWord a, DoubleWord b) {
        return a + DoubleWord(-b.high, -b.low);
    }
    friend DoubleWord operator*(DoubleWord a, DoubleWord b) {
        const double product = a.high * b.high;
        const double error = std::fma(a.high, b.high, -product);
        return two_sum(product, error + (a.high * b.low + a.low * b.high));
    }
    friend DoubleWord operator/(DoubleWord a, DoubleWord b) {
        const double quotient = a.high / b.high;
        return two_sum(quotient, (a - b * quotient).high / b.high);
    }
};

}  // namespace exact
