// About 32 digits from pairs of doubles (Dekker; Hida, Li and Bailey). Needs no long double. Sums
// are accurate relative to their terms, which suffices for backward error bounds.
#pragma once
#include <cmath>

struct DoubleDouble {
    double high, low;

    DoubleDouble(double high = 0, double low = 0) : high(high), low(low) {}
    explicit operator double() const { return high; }

    static DoubleDouble fast_two_sum(double large, double small) {
        const double sum = large + small;
        return {sum, small - (sum - large)};
    }
    static DoubleDouble two_sum(double a, double b) {
        const double sum = a + b;
        const double b_virtual = sum - a;
        return {sum, (a - (sum - b_virtual)) + (b - b_virtual)};
    }
    friend DoubleDouble operator+(DoubleDouble a, DoubleDouble b) {
        const DoubleDouble leading = two_sum(a.high, b.high);
        return fast_two_sum(leading.high, leading.low + (a.low + b.low));
    }
    friend DoubleDouble operator*(DoubleDouble a, DoubleDouble b) {
        const double product = a.high * b.high;
        return {product, std::fma(a.high, b.low,
                                  std::fma(a.low, b.high, std::fma(a.high, b.high, -product)))};
    }
    friend DoubleDouble operator/(DoubleDouble a, DoubleDouble b) {
        const double quotient = a.high / b.high;
        return fast_two_sum(quotient, (a - b * quotient).high / b.high);
    }
    friend DoubleDouble operator-(DoubleDouble a, DoubleDouble b) {
        return a + DoubleDouble(-b.high, -b.low);
    }
    void operator+=(DoubleDouble b) { *this = *this + b; }
    void operator-=(DoubleDouble b) { *this = *this - b; }
};
