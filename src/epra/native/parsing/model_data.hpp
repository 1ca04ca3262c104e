// The model that the MPS and LP readers fill in, and their common interface.
#pragma once
#include <cstring>

#include "parsing/model_numbers.hpp"

namespace model {

// Interned names, indexed in order of first appearance.
class NameTable {
  public:
    Index size() const { return Index(starts.size() - 1); }

    // All names, each terminated by a newline.
    const std::string &lines() const { return text; }

    Text operator[](Index k) const {
        return Text(text.data() + starts[k], starts[k + 1] - starts[k] - 1);
    }

    Index find(Text name) const { return slots[find_slot(name, compute_hash(name))].index; }
    bool contains(Text name) const { return find(name) != NONE; }

    // Returns the index of `name`, which is added if it is new.
    Index intern(Text name) {
        const uint32_t hash = compute_hash(name);
        Slot &slot = slots[find_slot(name, hash)];
        if (slot.index != NONE) return slot.index;
        if (size() == INT32_MAX) throw Message("the model has too many names");
        slot = {hash, size()};
        text += name;
        text += '\n';
        starts.push_back(text.size());
        if (2 * size_t(size()) > slots.size()) grow();
        return size() - 1;
    }

  private:
    // A probe compares hashes first, which avoids a cache miss for each name that it skips.
    struct Slot {
        uint32_t hash = 0;
        Index index = NONE;
    };

    std::string text;
    Array<size_t> starts = {0};
    Array<Slot> slots = Array<Slot>(64);  // a power of two, and at most half full

    static uint32_t compute_hash(Text name) {
        uint64_t hash = name.size();
        uint64_t word = 0;
        for (; name.size() >= sizeof word; name.remove_prefix(sizeof word)) {
            std::memcpy(&word, name.data(), sizeof word);
            hash = mix_bits(hash ^ word);
        }
        for (char c : name) word = word << 8 | uint8_t(c);
        return uint32_t(mix_bits(hash + word));
    }

    size_t find_slot(Text name, uint32_t hash) const {
        const size_t mask = slots.size() - 1;
        for (size_t offset = hash & mask;; offset = (offset + 1) & mask) {
            const Slot slot = slots[offset];
            if (slot.index == NONE) return offset;
            if (slot.hash == hash && (*this)[slot.index] == name) return offset;
        }
    }

    void grow() {
        Array<Slot> larger(2 * slots.size());
        const size_t mask = larger.size() - 1;
        for (const Slot slot : slots) {
            if (slot.index == NONE) continue;
            size_t offset = slot.hash & mask;
            while (larger[offset].index != NONE) offset = (offset + 1) & mask;
            larger[offset] = slot;
        }
        slots.swap(larger);
    }
};

// What a file declares about a variable. io/models/reader.py applies the solvers' conventions.
enum ColumnFlag : uint8_t {
    HAS_LOWER = 1,
    HAS_UPPER = 2,
    INTEGER = 4,
    BINARY = 8,
    SEMICONTINUOUS = 16,
    UNUSED = 32,  // first appears outside the rows and the objective
    LISTED_AS_INTEGER = 64,  // under the LP keyword "Integers"
};

struct Interval {
    double lower, upper;
};

// A lower bound, an upper one, or both.
struct OptionalBounds {
    std::optional<double> lower, upper;

    void check_infinite_bounds() const {
        if (lower != UNBOUNDED && upper != -UNBOUNDED) return;
        const std::string bound_name =
            lower == UNBOUNDED ? "a lower bound of +" : "an upper bound of -";
        throw Message(bound_name + "infinity makes no sense (infinity begins at 1e+20)");
    }
};

struct ModelData {
    std::string row_names;  // each ended by a newline
    Array<Interval> row_bounds;
    Array<Index> nonlinear_rows;  // rows that hold only the linear part of their constraint
    std::string other_constraints;  // names of nonlinear constraints with no row, as in `row_names`

    NameTable columns;
    Array<Interval> column_bounds;
    Array<uint8_t> flags;
    Array<double> costs;
    Array<Count> column_lines;  // LP only: the line of each column's first occurrence

    Array<Index> entry_rows, entry_columns;
    Array<double> entry_values;
    Array<Count> entry_lines;  // MPS only, where duplicate entries are an error

    bool has_objective = false;
    bool maximize = false;
    bool objective_is_partial = false;
    double constant = 0;
    std::string objective_name;

    std::string ambiguous_word;  // the first, such as a-b, that is one name only in some dialects
    std::vector<Message> notes;  // on how the constraints were interpreted
    std::vector<Message> omitted;  // the parts of the file that are not stored

    Index intern_column(Text name) {
        const Index j = columns.intern(name);
        if (size_t(j) == flags.size()) {
            column_bounds.push_back({0, UNBOUNDED});
            flags.push_back(0);
            costs.push_back(0);
        }
        return j;
    }

    // For bound and type sections, where a new name may be a misspelling.
    Index intern_declared_column(Text name) {
        const Index known_count = columns.size();
        const Index j = intern_column(name);
        if (j == known_count) flags[j] |= UNUSED;
        return j;
    }

    void add_entry(Index row, Index column, double value) {
        entry_rows.push_back(row);
        entry_columns.push_back(column);
        entry_values.push_back(value);
    }

    void add_cost(Index j, double value) { costs[j] = add_decimals(costs[j], value); }

    void set_bounds(Index j, OptionalBounds bounds) {
        bounds.check_infinite_bounds();
        column_bounds[j].lower = bounds.lower.value_or(column_bounds[j].lower);
        column_bounds[j].upper = bounds.upper.value_or(column_bounds[j].upper);
        flags[j] |= (bounds.lower ? HAS_LOWER : 0) | (bounds.upper ? HAS_UPPER : 0);
    }

    void add_note(Text format, Text word = {}) { add_unique(notes, format, word); }
    void record_omitted(Text description) { add_unique(omitted, description, {}); }

    void mark_objective_partial(Text description) {
        has_objective = true;
        objective_is_partial = true;
        record_omitted(description);
    }

    // An unnamed constraint is identified by its line number.
    void omit_constraint(Text name, Count line) {
        other_constraints += name.empty() ? "line " + std::to_string(line) : std::string(name);
        other_constraints += '\n';
    }

    void ignore_section(Text description) {
        add_note(std::string(description) + " are ignored");
        record_omitted(description);
    }

    void relax_partial_integer(Text name) {
        add_note("partial integers are taken as continuous ({0} is the first)", name);
        record_omitted("the integrality of partial integers");
    }

  private:
    static void add_unique(std::vector<Message> &list, Text format, Text word) {
        for (const Message &message : list)
            if (message.format == format) return;
        list.emplace_back(format, word);
    }
};

constexpr Text NONLINEAR_OBJECTIVE = "the objective's nonlinear part";
constexpr Text FURTHER_OBJECTIVES = "objectives after the first, and their weights";
constexpr Text USER_CUTS = "user cuts";
constexpr Text SCENARIOS = "scenarios that vary the base model";

// Reads a text into `data`, one statement per call of `read_next`. Errors are thrown as Message.
struct Reader : NativeObject {
    ModelData data;
    bool is_finished = false;
    Message error;

    virtual void read_next() = 0;
    virtual size_t position() const = 0;  // in bytes
    virtual Count line() const = 0;  // to report with an error
};

}  // namespace model
