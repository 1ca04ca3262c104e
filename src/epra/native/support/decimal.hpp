// The shortest decimal that rounds to a double, as Python's repr gives it.
//
// The method is Giulietti's, from "The Schubfach way to render doubles". std::to_chars would do,
// but Apple's library has it for doubles only from macOS 13.3.
#pragma once
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>

// An integer below 2^53 is its own shortest decimal.
inline bool is_small_integer(double magnitude) {
    return magnitude < 0x1p53 && magnitude == std::floor(magnitude);
}

// The leading 128 bits of each power of ten that a double needs, rounded up.
class PowersOfTen {
  public:
    using Bits = unsigned __int128;

    PowersOfTen() {
        // The powers of five have the same bits.
        BigInteger power = {1};
        for (int exponent = 0; exponent <= MAX_EXPONENT; exponent++) {
            table[exponent - MIN_EXPONENT] =
                get_leading_bits(power) + (exponent > MAX_EXACT_EXPONENT);
            multiply_by_five(power);
        }
        BigInteger reciprocal = {};
        reciprocal.back() = 1;
        for (int exponent = -1; exponent >= MIN_EXPONENT; exponent--) {
            divide_by_five(reciprocal);
            table[exponent - MIN_EXPONENT] = get_leading_bits(reciprocal) + 1;
        }
    }

    Bits operator[](int exponent) const { return table[exponent - MIN_EXPONENT]; }

  private:
    static constexpr int MIN_EXPONENT = -292;
    static constexpr int MAX_EXPONENT = 324;
    static constexpr int MAX_EXACT_EXPONENT = 55;  // 5^55 < 2^128
    using BigInteger = std::array<uint32_t, 27>;  // little-endian limbs; holds 2^128 × 5^292

    std::array<Bits, MAX_EXPONENT - MIN_EXPONENT + 1> table;

    static void multiply_by_five(BigInteger &number) {
        uint64_t carry = 0;
        for (uint32_t &limb : number) {
            carry += 5 * uint64_t(limb);
            limb = uint32_t(carry);
            carry >>= 32;
        }
    }

    static void divide_by_five(BigInteger &number) {
        uint64_t remainder = 0;
        for (size_t k = number.size(); k-- > 0;) {
            remainder = remainder << 32 | number[k];
            number[k] = uint32_t(remainder / 5);
            remainder %= 5;
        }
    }

    static Bits get_leading_bits(const BigInteger &number) {
        Bits bits = 0;
        for (int bit_index = 32 * int(number.size()) - 1; !(bits >> 127); bit_index--)
            bits = bits << 1 | (bit_index < 0 ? 0 : number[bit_index / 32] >> bit_index % 32 & 1);
        return bits;
    }
};

inline const PowersOfTen POWERS_OF_TEN;

// digits × 10^exponent, with at most 17 digits, of which the last is not 0.
struct ShortestDecimal {
    uint64_t digits = 0;
    int exponent = 0;

    // `magnitude` must be positive and finite.
    explicit ShortestDecimal(double magnitude) {
        constexpr uint64_t LEADING_BIT = uint64_t(1) << 52;
        uint64_t bits;
        std::memcpy(&bits, &magnitude, sizeof bits);
        const int biased = int(bits / LEADING_BIT);
        const uint64_t significand = bits % LEADING_BIT + (biased ? LEADING_BIT : 0);
        const int binary_exponent = std::max(biased, 1) - 1075;  // of the integer significand
        const bool is_asymmetric = significand == LEADING_BIT && biased > 1;  // half the gap below

        // The rounding interval of `magnitude` spans from 1 to 10 units of 10^exponent.
        exponent = int(
            std::floor(binary_exponent * LOG10_OF_2 + (is_asymmetric ? LOG10_OF_3_QUARTERS : 0)));
        const int shift = binary_exponent + int(std::floor(-exponent / LOG10_OF_2)) + 1;
        const PowersOfTen::Bits power = POWERS_OF_TEN[-exponent];
        // These three count quarters of that unit. A tie rounds to the even double.
        const uint64_t middle = multiply_round_odd(4 * significand << shift, power);
        const uint64_t low =
            multiply_round_odd((4 * significand - (is_asymmetric ? 1 : 2)) << shift, power) +
            significand % 2;
        const uint64_t high =
            multiply_round_odd((4 * significand + 2) << shift, power) - significand % 2;

        digits = choose_digits(low, middle, high);
        for (; digits % 10 == 0; digits /= 10) exponent++;
    }

  private:
    static constexpr double LOG10_OF_2 = 0.30102999566398120;
    static constexpr double LOG10_OF_3_QUARTERS = -0.12493873660829995;

    // Returns floor(factor × power / 2^128), rounded to odd if it is inexact.
    static uint64_t multiply_round_odd(uint64_t factor, PowersOfTen::Bits power) {
        const PowersOfTen::Bits low = PowersOfTen::Bits(uint64_t(power)) * factor;
        const PowersOfTen::Bits product = (power >> 64) * factor + (low >> 64);
        return uint64_t(product >> 64) | (uint64_t(product) > 1);
    }

    // Returns the multiple of ten units in [low, high] if there is one, and else the unit in it
    // nearest to `middle`.
    static uint64_t choose_digits(uint64_t low, uint64_t middle, uint64_t high) {
        const uint64_t below = middle / 4;
        const uint64_t tens = below / 10 * 10;
        if (below >= 10 && low <= 4 * tens) return tens;
        if (below >= 10 && 4 * (tens + 10) <= high) return tens + 10;
        if (low > 4 * below) return below + 1;
        if (4 * (below + 1) > high) return below;
        const uint64_t halfway = 4 * below + 2;
        return below + (middle > halfway || (middle == halfway && below % 2));
    }
};
