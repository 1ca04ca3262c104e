// The two fields of an elimination: integers modulo a prime, and doubles.
#pragma once
#include "support/decimal.hpp"

namespace exact {

// In Montgomery's form: k is held as k 2^64 mod the prime, so that a product needs no division.
class PrimeField {
  public:
    using Value = uint64_t;
    static constexpr bool IS_EXACT = true;
    uint64_t prime;  // between 2^60 and 2^61

    PrimeField(uint64_t prime, bool is_decimal) : prime(prime), is_decimal(is_decimal) {
        for (int step = 0; step < 6; step++) prime_inverse *= 2 - prime * prime_inverse;
        one = (0 - prime) % prime;
        radix = one;
        for (int bit = 0; bit < 64; bit++) radix = 2 * radix % prime;
        base = from_integer(is_decimal ? 10 : 2);
        base_inverse = invert(base);
    }

    Value subtract(Value a, Value b) const { return a - b + (a < b ? prime : 0); }

    Value multiply(Value a, Value b) const {
        const __uint128_t product = __uint128_t(a) * b;
        const uint64_t multiple = uint64_t(product) * prime_inverse;
        return subtract(uint64_t(product >> 64), uint64_t(__uint128_t(multiple) * prime >> 64));
    }

    Value invert(Value a) const {
        return a == one || a == prime - one ? a : raise_to_power(a, prime - 2);
    }

    uint64_t to_integer(Value a) const { return multiply(a, 1); }

    Value from_double(double value) const {
        const Value residue = from_magnitude(std::fabs(value));
        return value < 0 ? subtract(0, residue) : residue;
    }

  private:
    bool is_decimal;
    uint64_t prime_inverse = 1;  // modulo 2^64
    Value one, radix, base, base_inverse;

    Value from_integer(uint64_t integer) const { return multiply(integer, radix); }

    Value raise_to_power(Value a, uint64_t exponent) const {
        Value result = one;
        for (; exponent; exponent >>= 1) {
            if (exponent & 1) result = multiply(result, a);
            a = multiply(a, a);
        }
        return result;
    }

    Value from_digits(uint64_t digits, int exponent) const {
        const Value scale = raise_to_power(exponent < 0 ? base_inverse : base, std::abs(exponent));
        return multiply(from_integer(digits), scale);
    }

    Value from_magnitude(double magnitude) const {
        if (is_small_integer(magnitude)) return from_integer(uint64_t(magnitude));
        if (is_decimal) {
            const ShortestDecimal decimal(magnitude);
            return from_digits(decimal.digits, decimal.exponent);
        }
        int exponent;
        const double fraction = std::frexp(magnitude, &exponent);
        return from_digits(uint64_t(std::ldexp(fraction, 53)), exponent - 53);
    }
};

// For rows of about unit norm. It only selects pivots, and no proof depends on its values.
struct FloatField {
    using Value = double;
    static constexpr bool IS_EXACT = false;
    static constexpr double CANCELLATION_TOLERANCE = 1e-12;  // relative
    static constexpr double PIVOT_THRESHOLD = 0.25;  // of the largest entry of the row
    double min_pivot;

    Value subtract(Value a, Value b) const {
        return std::fabs(a - b) <= CANCELLATION_TOLERANCE * std::fabs(b) ? 0 : a - b;
    }
    Value multiply(Value a, Value b) const { return a * b; }
    Value invert(Value a) const { return 1 / a; }
    Value from_double(double value) const { return value; }
};

}  // namespace exact
