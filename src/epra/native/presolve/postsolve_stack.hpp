// The postsolve stack: a record of each reduction that presolve applied.
#pragma once
#include "support/common.hpp"

struct Term {
    Index index;
    float fraction;
    double value;
};

// A reduction's terms are those pushed since the previous reduction.
struct Reduction {
    enum Rule : uint8_t {
        ZERO_COLUMN,
        FORCED_COLUMN,
        COMBINATION,  // of rows, which forces the COMBINED_COLUMNs after it
        COMBINED_COLUMN,
        FREE_PIVOT,
        IMPLIED_PIVOT,
        PARALLEL,
        OPPOSITE,
        UNLOCKED,
        IMPLIED_BOUNDS
    } rule;
    Index index;  // a row, the kept one of two parallel columns, or a count of bounds
    Index column;
    Index row_terms;
    Index column_terms;
    float weight;
    double value;
};

// The bound's row times `multiplier` is column_coefficient x + slack_coefficient z = (its
// reduction's value + excess) t.
struct DroppedBound {
    Index row;
    Index column;
    Index slack;
    double multiplier;
    double column_coefficient;
    double slack_coefficient;
    double excess;
};

// The numbers of original columns, merged in series and in parallel, that share a column's s and x.
struct Multiplicity {
    float in_series = 1;
    float in_parallel = 1;
};

struct PostsolveStack {
    Array<Reduction> reductions;
    Array<Term> terms;
    Array<DroppedBound> bounds;
    Count forcing_row_count = 0;
};
