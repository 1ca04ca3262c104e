// Parses the numbers of a model file, with the syntax of io/numbers.py.
#pragma once
#include <charconv>
#include <cstdlib>
#include <limits>
#include <optional>

#include "parsing/model_text.hpp"
#include "support/decimal.hpp"

namespace model {

constexpr double UNBOUNDED = std::numeric_limits<double>::infinity();
constexpr double INFINITE_BOUND = 1e20;  // writers spell "no bound" as 1e20 or 1e30

// digits × 10^exponent, exactly.
struct Decimal {
    bool negative = false;
    std::string digits;
    Count exponent = 0;

    double to_double() const {
        // The text has no decimal point, so the locale does not matter.
        const std::string text = digits + 'e' + std::to_string(exponent);
        const double magnitude = std::strtod(text.c_str(), nullptr);
        return negative ? -magnitude : magnitude;
    }
};

// Removes a leading sign from `word`, if there is one, and returns whether it was a minus.
inline bool consume_sign(Text &word) {
    const size_t length =
        starts_with(word, MINUS_SIGN) ? MINUS_SIGN.size() : char_at(word, 0) == '-';
    word.remove_prefix(length ? length : char_at(word, 0) == '+');
    return length;
}

inline Text consume_digits(Text &word) {
    size_t length = 0;
    while (is_digit(char_at(word, length))) length++;
    const Text digits = word.substr(0, length);
    word.remove_prefix(length);
    return digits;
}

inline std::optional<Decimal> parse_decimal(Text word) {
    constexpr Count MAX_EXPONENT = Count(1) << 50;
    Decimal number;
    number.negative = consume_sign(word);
    number.digits = consume_digits(word);
    if (char_at(word, 0) == '.') {
        word.remove_prefix(1);
        const Text fraction = consume_digits(word);
        number.digits += fraction;
        number.exponent = -Count(fraction.size());
    }
    if (to_upper(char_at(word, 0)) == 'E' || to_upper(char_at(word, 0)) == 'D') {
        word.remove_prefix(1);
        const bool negative = consume_sign(word);
        const Text digits = consume_digits(word);
        if (digits.empty()) return {};
        Count power = 0;
        for (char digit : digits) power = std::min(10 * power + (digit - '0'), MAX_EXPONENT);
        number.exponent += negative ? -power : power;
    }
    if (number.digits.empty() || !word.empty()) return {};
    return number;
}

inline bool is_infinity(Text word) {
    return matches_keyword(word, "INF") || matches_keyword(word, "INFINITY") ||
           word == "\xE2\x88\x9E";
}

// Whether `word` has the syntax of a number, including infinity and nan.
inline bool is_number(Text word) {
    if (parse_decimal(word)) return true;
    consume_sign(word);
    return is_infinity(word) || matches_keyword(word, "NAN");
}

// Returns the value of `word`, possibly infinite, or nullopt for nan, underflow or bad syntax.
inline std::optional<double> parse_number(Text word) {
    Text magnitude = word;
    const double sign = consume_sign(magnitude) ? -1.0 : 1.0;
#ifdef __cpp_lib_to_chars
    if (is_digit(char_at(magnitude, 0)) || char_at(magnitude, 0) == '.') {
        double value = 0;
        const auto [stop, error] =
            std::from_chars(magnitude.data(), magnitude.data() + magnitude.size(), value);
        if (error == std::errc() && stop == magnitude.data() + magnitude.size())
            return sign * value;
    }
#endif
    if (is_infinity(magnitude)) return sign * UNBOUNDED;
    const auto number = parse_decimal(word);
    if (!number) return {};
    const double value = number->to_double();
    if (value == 0 && number->digits.find_first_not_of('0') != NPOS) return {};
    return value;
}

inline double parse_coefficient(Text word) {
    const auto value = parse_number(word);
    if (!value || std::isinf(*value)) throw Message("{number}", word);
    return *value;
}

// A right-hand side or a bound.
inline double parse_bound(Text word) {
    const auto value = parse_number(word);
    if (!value) throw Message("{bound}", word);
    return std::abs(*value) < INFINITE_BOUND ? *value : std::copysign(UNBOUNDED, *value);
}

// `value` must be finite and nonzero.
inline Decimal to_shortest_decimal(double value) {
    const ShortestDecimal decimal(std::abs(value));
    return {value < 0, std::to_string(decimal.digits), decimal.exponent};
}

inline Decimal operator+(Decimal large, Decimal small) {
    const Count exponent = std::min(large.exponent, small.exponent);
    for (Decimal *term : {&large, &small}) term->digits.append(term->exponent - exponent, '0');
    const size_t width = std::max(large.digits.size(), small.digits.size()) + 1;
    for (Decimal *term : {&large, &small}) term->digits.insert(0, width - term->digits.size(), '0');
    if (large.digits < small.digits) std::swap(large, small);
    const int sign = large.negative == small.negative ? 1 : -1;
    int carry = 0;
    for (size_t k = width; k-- > 0;) {
        const int sum = (large.digits[k] - '0') + sign * (small.digits[k] - '0') + carry;
        carry = (sum > 9) - (sum < 0);
        large.digits[k] = char('0' + sum - 10 * carry);
    }
    large.exponent = exponent;
    return large;
}

// Adds two numbers as their shortest decimals, and rounds once: 0.1 + 0.2 is 0.3. May overflow.
inline double add_decimals(double first, double second) {
    if (std::isinf(first)) return first;
    if (std::isinf(second) || first == 0 || second == 0) return first + second;
    if (is_small_integer(std::abs(first)) && is_small_integer(std::abs(second)))
        return first + second;
    return (to_shortest_decimal(first) + to_shortest_decimal(second)).to_double() + 0.0;
}

inline double add_decimals_checked(double first, double second) {
    const double sum = add_decimals(first, second);
    if (std::isinf(sum) && !std::isinf(first) && !std::isinf(second))
        throw Message("a sum is too large for double precision");
    return sum;
}

}  // namespace model
