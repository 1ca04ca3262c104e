// The bounds of a linear system, laid out as in linear_system.py.
#pragma once
#include "support/common.hpp"

constexpr int LOWER = 0, UPPER = 1;

// A bound's slack is this sign times (value - bound).
inline double get_slack_sign(Count bound_index) { return bound_index % 2 == LOWER ? 1.0 : -1.0; }

// The bounds of a row or a variable. Constraint k has the bound indices 2 k and 2 k + 1.
struct Interval {
    double bound[2];

    bool has_bound(int bound_type) const { return std::isfinite(bound[bound_type]); }
    bool has_any_bound() const { return has_bound(LOWER) || has_bound(UPPER); }
    bool is_equality() const { return bound[LOWER] == bound[UPPER]; }
    bool is_range() const { return has_bound(LOWER) && has_bound(UPPER) && !is_equality(); }
    double clamp(double value) const {
        return std::min(std::max(value, bound[LOWER]), bound[UPPER]);
    }
    // Returns the lower or upper bound of a times this interval.
    double scale_bound(int bound_type, double a) const { return a * bound[bound_type ^ (a < 0)]; }
};
