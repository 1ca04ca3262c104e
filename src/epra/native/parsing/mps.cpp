// Reads MPS files, free and fixed.
#include "parsing/model_data.hpp"

namespace model::mps {
namespace {

using Words = std::vector<Text>;

// What a section holds.
enum class Kind {
    NOTHING,
    NAME,
    SENSE,
    OBJECTIVE_NAME,
    REFERENCE_ROW,
    ROWS,
    USER_CUTS,
    COLUMNS,
    RHS,
    RANGES,
    BOUNDS,
    ORDERED_SETS,
    MORE_OBJECTIVE,
    QUADRATIC_TERMS,
    CONE,
    INDICATORS,
    GENERAL_CONSTRAINTS,
    NAMED_CONSTRAINTS,
    BREAKPOINTS,
    SCENARIOS,
    END,
};

// What may follow a keyword on its own line.
enum class Argument { NOTHING, WORDS, COUNT };

struct Section {
    Text keyword;
    Kind kind;
    Argument argument = Argument::NOTHING;
};

constexpr Section NO_SECTION = {"", Kind::NOTHING};
constexpr Section SECTIONS[] = {
    {"NAME", Kind::NAME, Argument::WORDS},
    {"OBJSENSE", Kind::SENSE, Argument::WORDS},
    {"OBJSENS", Kind::SENSE, Argument::WORDS},
    {"OBJNAME", Kind::OBJECTIVE_NAME, Argument::WORDS},
    {"REFROW", Kind::REFERENCE_ROW},
    {"ROWS", Kind::ROWS},
    {"LAZYCONS", Kind::ROWS, Argument::COUNT},
    {"DELAYEDROWS", Kind::ROWS},
    {"USERCUTS", Kind::USER_CUTS},
    {"MODELCUTS", Kind::USER_CUTS},
    {"COLUMNS", Kind::COLUMNS},
    {"RHS", Kind::RHS},
    {"RANGES", Kind::RANGES},
    {"BOUNDS", Kind::BOUNDS},
    {"SOS", Kind::ORDERED_SETS},
    {"SETS", Kind::ORDERED_SETS},
    {"QUADOBJ", Kind::MORE_OBJECTIVE},
    {"QMATRIX", Kind::MORE_OBJECTIVE},
    {"PWLOBJ", Kind::MORE_OBJECTIVE},
    {"NLOBJ", Kind::MORE_OBJECTIVE},
    {"QSECTION", Kind::QUADRATIC_TERMS, Argument::WORDS},
    {"QCMATRIX", Kind::QUADRATIC_TERMS, Argument::WORDS},
    {"CSECTION", Kind::CONE, Argument::WORDS},
    {"INDICATORS", Kind::INDICATORS},
    {"GENCONS", Kind::GENERAL_CONSTRAINTS},
    {"NLCONS", Kind::NAMED_CONSTRAINTS},
    {"PWLNAM", Kind::NAMED_CONSTRAINTS},
    {"PWLCON", Kind::BREAKPOINTS},
    {"SCENARIOS", Kind::SCENARIOS, Argument::COUNT},
    {"ENDATA", Kind::END},
};

bool may_begin_comment(Text word) { return word[0] == '$' || word[0] == '*'; }

Message make_field_count_error(Text expected, const Words &words) {
    const std::string count = std::to_string(words.size());
    return {"expected " + std::string(expected) + ", but found " + count + " fields"};
}

Message make_section_error(Text word) {
    std::string candidates;
    for (const Section &section : SECTIONS) candidates += std::string(section.keyword) + '\n';
    return {"{0} is not a section or a whole line of one{near}", word, candidates};
}

void split_words(Text line, Words &words) {
    words.clear();
    for (size_t start = skip_blanks(line, 0); start < line.size();) {
        const size_t end = skip_word(line, start);
        words.emplace_back(line.data() + start, end - start);
        start = skip_blanks(line, end);
    }
}

// A column or a set may well be called RHS or BOUNDS.
bool is_header(const Section &candidate, Text line, const Words &words, const Section &current) {
    if (words.size() == 1 || current.kind == Kind::NOTHING) return true;
    if (candidate.kind == Kind::CONE && words.size() == 4) return true;
    if (words.size() > 2 && is_number(words[2]) && candidate.kind != Kind::CONE) return false;
    if (may_begin_comment(words[1])) return true;
    const bool has_count = words.size() == 2 && is_number(words[1]);
    const bool has_name = words.size() == 2 && !has_count;
    if (candidate.argument == Argument::WORDS)
        return !is_blank(line[0]) || current.argument == Argument::WORDS || has_name;
    return has_count ? candidate.argument == Argument::COUNT : has_name && !is_blank(line[0]);
}

// The section that a line opens, or null.
const Section *find_section(Text line, const Words &words, const Section &current) {
    for (const Section &candidate : SECTIONS)
        if (matches_keyword(words[0], candidate.keyword))
            return is_header(candidate, line, words, current) ? &candidate : nullptr;
    return nullptr;
}

// Replaces `words` by the fields that are not blank, by their columns, so that names may hold
// spaces. Fields stand in columns 2-3, 5-12, 15-22, 25-36, 40-47 and 50-61; numbers may run over.
void split_fixed(Text line, Words &words) {
    constexpr size_t WIDTH = 72;  // a punched card had its number beyond this
    constexpr size_t FIELDS[][2] = {{1, 3}, {4, 12}, {14, 22}, {24, 38}, {39, 47}, {49, 60}};
    size_t starts[WIDTH + 1] = {0};  // of each column, in bytes
    for (size_t column = 1; column <= WIDTH; column++) {
        starts[column] = starts[column - 1] + 1;
        while (is_utf8_continuation(char_at(line, starts[column]))) starts[column]++;
    }
    const auto slice = [&](size_t from, size_t to) {
        return line.substr(std::min(from, line.size()), to - from);
    };
    const bool has_type = !strip_blanks(slice(starts[1], starts[3])).empty();
    if (has_type && char_at(line, starts[14]) == '$') line = line.substr(0, starts[14]);
    if (char_at(line, starts[39]) == '$') line = line.substr(0, starts[39]);
    if (char_at(line, starts[WIDTH - 1]) == ' ') line = line.substr(0, starts[WIDTH]);

    words.clear();
    bool aligned = true;
    size_t end = 0;
    for (const auto &field : FIELDS) {
        aligned &= slice(end, starts[field[0]]).find_first_not_of(' ') == NPOS;
        end = starts[field[1]];
        if (&field == std::end(FIELDS) - 1) end = skip_word(line, end);
        const Text word = strip_blanks(slice(starts[field[0]], end));
        if (!word.empty()) words.push_back(word);
    }
    if (!aligned || words.empty() || slice(end, NPOS).find_first_not_of(' ') != NPOS)
        throw Message("the line does not keep to the columns of fixed MPS, as those above do");
}

// RHS, RANGES and BOUNDS may each hold several named sets, of which only the first is used.
struct SetFilter {
    std::optional<Text> name;

    bool is_selected(Text set, Text section, ModelData &data) {
        if (!name) name = set;
        if (set == *name) return true;
        data.add_note(std::string(section) + " has several sets, and only {0} is used", *name);
        data.record_omitted("the further sets of " + std::string(section));
        return false;
    }
};

enum class ValueRule { NONE, OPTIONAL, REQUIRED };

struct BoundType {
    Text name;
    ValueRule value;
    uint8_t flags;  // HAS_LOWER and HAS_UPPER say which bounds it sets or removes
};

constexpr BoundType BOUND_TYPES[] = {
    {"BV", ValueRule::NONE, BINARY},
    {"FR", ValueRule::NONE, HAS_LOWER | HAS_UPPER},
    {"FX", ValueRule::REQUIRED, HAS_LOWER | HAS_UPPER},
    {"LI", ValueRule::REQUIRED, HAS_LOWER | INTEGER},
    {"LO", ValueRule::REQUIRED, HAS_LOWER},
    {"MI", ValueRule::NONE, HAS_LOWER},
    {"PI", ValueRule::REQUIRED, 0},
    {"PL", ValueRule::NONE, HAS_UPPER},
    {"SC", ValueRule::OPTIONAL, HAS_UPPER | SEMICONTINUOUS},
    {"SI", ValueRule::OPTIONAL, HAS_UPPER | SEMICONTINUOUS | INTEGER},
    {"UI", ValueRule::REQUIRED, HAS_UPPER | INTEGER},
    {"UP", ValueRule::REQUIRED, HAS_UPPER},
};

// One value per row or column. A file may repeat a value, but not change it.
class ValueTable {
  public:
    // Stores `value` for k, or returns false if it differs from the stored one.
    bool insert_or_compare(Index k, double value) {
        if (size_t(k) >= values.size()) values.resize(size_t(k) + 1, NAN);
        if (std::isnan(values[k])) values[k] = value;
        return values[k] == value;
    }

    double value_or(Index k, double fallback) const {
        return size_t(k) < values.size() && !std::isnan(values[k]) ? values[k] : fallback;
    }

  private:
    std::vector<double> values;
};

class BoundReader {
  public:
    explicit BoundReader(ModelData &data) : data(data) {}

    // The set's name may be left out, and a type that needs no value may have one.
    void read(const Words &words) {
        const BoundType &type = find_bound_type(words[0]);
        if (words.size() < 2 || words.size() > 4)
            throw make_field_count_error("a type, a set, a column and a number", words);
        const bool has_value = words.size() == 4 ||
                               (words.size() == 3 && has_trailing_value(type, words[1], words[2]));
        const double value = has_value ? parse_bound(words.back()) : UNBOUNDED;
        const size_t offset = words.size() - 1 - has_value;
        const Text name = words[offset];
        if (offset == 1 && name == set.name && !data.columns.contains(name))
            throw Message("the column {0} is not in COLUMNS", name);
        if (type.value == ValueRule::REQUIRED && !has_value)
            throw Message("a bound of type " + std::string(type.name) + " needs a number");
        if (offset != 1 && !set.is_selected(words[1], "BOUNDS", data)) return;
        if (type.flags & SEMICONTINUOUS && !has_value)
            data.add_note("an SC bound with no number sets no upper bound, as in CBC, where CPLEX, "
                          "SCIP and Xpress read 0 ({0} is the first)",
                          name);
        if (type.flags & SEMICONTINUOUS && value == 0)
            data.add_note(
                "an SC bound of 0 is an upper bound, where CBC reads none ({0} is the first)",
                name);
        apply_bound(type, name, value);
    }

  private:
    ModelData &data;
    SetFilter set;
    ValueTable table[std::size(BOUND_TYPES)];

    static const BoundType &find_bound_type(Text word) {
        for (const BoundType &type : BOUND_TYPES)
            if (matches_keyword(word, type.name)) return type;
        std::string types;
        for (const BoundType &type : BOUND_TYPES) types += std::string(type.name) + ", ";
        throw Message("a bound's type is one of " + types + "not {0}", word);
    }

    // Whether two fields are a column and a value, rather than a set and a column.
    bool has_trailing_value(const BoundType &type, Text first, Text second) const {
        const bool is_required = type.value == ValueRule::REQUIRED;
        if (!is_required && data.columns.contains(second)) return false;
        if (is_number(second) && (!set.name || data.columns.contains(first))) return true;
        return is_required && !data.columns.contains(second);
    }

    void apply_bound(const BoundType &type, Text name, double value) {
        const Index j = data.intern_declared_column(name);
        if (type.value != ValueRule::NONE &&
            !table[&type - BOUND_TYPES].insert_or_compare(j, value))
            throw Message("the column {0} has two " + std::string(type.name) + " bounds", name);
        if (type.name == "PI") return data.relax_partial_integer(name);
        OptionalBounds bounds;
        if (type.flags & HAS_LOWER)
            bounds.lower = type.value == ValueRule::NONE ? -UNBOUNDED : value;
        if (type.flags & HAS_UPPER)
            bounds.upper = type.value == ValueRule::NONE ? UNBOUNDED : value;
        const bool is_semicontinuous = (type.flags | data.flags[j]) & SEMICONTINUOUS;
        const double earlier = data.column_bounds[j].upper;
        if (is_semicontinuous && bounds.upper && data.flags[j] & HAS_UPPER && earlier != value) {
            data.add_note(
                "of a semi-continuous variable's two upper bounds the larger is used, and "
                "solvers differ on that ({0} is the first)",
                name);
            bounds.upper = std::max(*bounds.upper, earlier);
        }
        data.set_bounds(j, bounds);
        data.flags[j] |= type.flags;
    }
};

// Row indices for rows that are not constraints.
constexpr Index DROPPED = -1;
constexpr Index OBJECTIVE = -2;

Text strip_quotes(Text word) {
    constexpr Text QUOTES[] = {"'", "\"", "\xE2\x80\x98", "\xE2\x80\x99"};
    for (size_t before = NPOS; word.size() != before;) {
        before = word.size();
        for (Text quote : QUOTES) {
            if (starts_with(word, quote)) word.remove_prefix(quote.size());
            if (ends_with(word, quote)) word.remove_suffix(quote.size());
        }
    }
    return word;
}

class MpsReader final : public Reader {
  public:
    MpsReader(Text text, Count first_line, bool is_fixed_format)
        : lines{text}, is_fixed_format(is_fixed_format) {
        while (lines.has_next() && lines.number + 1 < first_line) lines.read_line();
    }

    size_t position() const override { return lines.next; }
    Count line() const override { return lines.number; }

    void read_next() override {
        if (!lines.has_next()) return finish();
        const Text line = lines.read_line();
        split_words(line, words);
        if (words.empty() || line[0] == '*' || words[0] == "*") return;
        if (section->kind == Kind::END) {
            const std::string number = std::to_string(lines.number);
            data.add_note("the text after ENDATA is ignored (line " + number + ")");
            return finish();
        }
        const Section *const opened = find_section(line, words, *section);
        if (section->kind == Kind::SCENARIOS && (!opened || is_in_scenario(*opened))) return;
        if (opened) return open_section(*opened);
        switch (section->kind) {
        case Kind::SENSE:
        case Kind::OBJECTIVE_NAME:
        case Kind::REFERENCE_ROW: return read_header_value(words[0]);
        case Kind::ROWS:
        case Kind::USER_CUTS: return read_row(split_fields(line));
        case Kind::COLUMNS:
            data_is_indented = is_blank(line[0]);
            return read_column(split_fields(line));
        case Kind::RHS: return read_row_values(split_fields(line), rhs);
        case Kind::RANGES: return read_row_values(split_fields(line), ranges);
        case Kind::BOUNDS: return bounds.read(split_fields(line));
        case Kind::INDICATORS: return read_indicator(split_fields(line));
        default: return skip_nonlinear_line(line);
        }
    }

  private:
    struct RowValues {
        SetFilter set;
        ValueTable table;
    };

    LineCursor lines;
    const bool is_fixed_format;
    Words words;
    const Section *section = &NO_SECTION;
    bool has_rows = false;
    bool in_integer_block = false;
    bool data_is_indented = false;
    Index last_column = NONE;

    NameTable declared_rows;
    Array<Index> row_indices;  // of each declared row
    Array<char> senses;
    RowValues rhs, ranges;
    BoundReader bounds{data};

    void open_section(const Section &opened) {
        section = &opened;
        if (opened.kind == Kind::NAME && has_rows)
            throw Message("a second model begins before the first one's ENDATA");
        if ((opened.kind == Kind::COLUMNS || opened.kind == Kind::END) && !has_rows)
            throw Message(std::string(opened.keyword) + " comes before any ROWS section");
        has_rows |= opened.keyword == "ROWS";
        const Text argument = get_rest_of_line();
        if (opened.kind == Kind::QUADRATIC_TERMS) {
            const bool is_objective = argument.empty() && opened.keyword == "QSECTION";
            mark_nonlinear(is_objective ? OBJECTIVE : get_row_index(argument));
        }
        if (opened.kind == Kind::CONE)
            data.omit_constraint(argument.empty() ? argument : words[1], lines.number);
        if (opened.kind == Kind::SCENARIOS) data.ignore_section(SCENARIOS);
        if (!argument.empty()) read_header_value(words[1]);
    }

    // Excludes the first word and any comment. In fixed format a name may contain spaces.
    Text get_rest_of_line() const {
        size_t count = 1;
        while (count < words.size() &&
               (!may_begin_comment(words[count]) || declared_rows.contains(words[count])))
            count++;
        if (count == 1) return {};
        const Text last = words[count - 1];
        return Text(words[1].data(), last.data() + last.size() - words[1].data());
    }

    // Each of Gurobi's scenarios has these sections of its own.
    static bool is_in_scenario(const Section &opened) {
        return opened.kind == Kind::NAME || opened.kind == Kind::COLUMNS ||
               opened.kind == Kind::RHS || opened.kind == Kind::BOUNDS;
    }

    void read_header_value(Text word) {
        if (section->kind == Kind::SENSE) {
            data.maximize = matches_keyword(word.substr(0, 3), "MAX");
            if (!data.maximize && !matches_keyword(word.substr(0, 3), "MIN"))
                throw Message("OBJSENSE is MIN or MAX, not {0}", word);
        }
        if (section->kind != Kind::OBJECTIVE_NAME || word == data.objective_name) return;
        if (has_rows) data.mark_objective_partial("the objective that a late OBJNAME names");
        else data.objective_name = word;
    }

    void mark_nonlinear(Index row) {
        if (row == OBJECTIVE) data.mark_objective_partial(NONLINEAR_OBJECTIVE);
        if (row >= 0) data.nonlinear_rows.push_back(row);
    }

    void read_indicator(const Words &words) {
        if (words.size() != 4)
            throw make_field_count_error("IF, a row, a column and 0 or 1", words);
        mark_nonlinear(get_row_index(words[1]));
    }

    // Skips a line of a nonlinear section. Only the names of constraints are kept.
    void skip_nonlinear_line(Text line) {
        const bool is_known = data.columns.contains(words[0]) || is_number(words[0]);
        const bool is_set = matches_keyword(words[0], "S1") || matches_keyword(words[0], "S2");
        const bool looks_like_header =
            !is_blank(line[0]) && (words.size() == 1 || data_is_indented);
        if (looks_like_header && !is_known && !is_set) throw make_section_error(words[0]);
        const bool ends_in_number = is_number(words.back());
        switch (section->kind) {
        case Kind::MORE_OBJECTIVE: return data.mark_objective_partial(NONLINEAR_OBJECTIVE);
        case Kind::ORDERED_SETS:
            if (is_set && !(is_known && ends_in_number)) omit_set();
            return;
        case Kind::GENERAL_CONSTRAINTS:  // "MAX name" or "NORM 2 name", and then the arguments
            if (!is_known && (words.size() == 2 || !ends_in_number))
                data.omit_constraint(words.back(), lines.number);
            return;
        case Kind::NAMED_CONSTRAINTS:  // "name L 3" and its tree, or "name y x slope slope"
            if (words.size() == 5 || (words.size() == 3 && is_comparison()))
                data.omit_constraint(words[0], lines.number);
            return;
        default: return;
        }
    }

    bool is_comparison() const {
        return words[0] != "VARIABLE" && (words[1] == "L" || words[1] == "G" || words[1] == "E");
    }

    // "S1", "S1 name" or "S1 SOS name priority".
    void omit_set() {
        const size_t offset = words.size() > 1 && words[1] == "SOS" ? 2 : 1;
        data.omit_constraint(offset < words.size() ? words[offset] : Text(), lines.number);
    }

    const Words &split_fields(Text line) {
        if (words.size() == 1) throw make_section_error(words[0]);
        if (is_fixed_format) split_fixed(line, words);
        for (size_t offset = 2; offset < words.size(); offset++)
            if (may_begin_comment(words[offset]) && !is_name(offset)) words.resize(offset);
        return words;
    }

    // A word that starts with $ or * begins a comment, unless it is a name that the field allows.
    bool is_name(size_t offset) const {
        if (section->kind == Kind::BOUNDS)
            return offset == 2 && data.columns.contains(words[offset]);
        if (section->kind == Kind::ROWS || section->kind == Kind::USER_CUTS) return false;
        return declared_rows.contains(words[offset]);
    }

    void read_row(const Words &words) {
        const char sense = words[0].size() == 1 ? to_upper(words[0][0]) : ' ';
        if (Text("NLGE").find(sense) == NPOS)
            throw Message("a row's type is N, L, G or E, not {0}", words[0]);
        // Each objective of a model that has several has a priority, a weight and two tolerances.
        if (words.size() != 2 && !(sense == 'N' && words.size() == 6))
            throw make_field_count_error("a type and a name", words);
        const Text name = words[1];
        if (size_t(declared_rows.intern(name)) < row_indices.size())
            throw Message("the row {0} is declared twice", name);
        if (section->kind == Kind::USER_CUTS) {
            data.ignore_section(USER_CUTS);
            row_indices.push_back(DROPPED);
        } else if (sense == 'N') {
            row_indices.push_back(add_free_row(name));
            if (words.size() == 6 &&
                (row_indices.back() != OBJECTIVE || parse_number(words[3]) != 1.0))
                data.mark_objective_partial(FURTHER_OBJECTIVES);
        } else {
            row_indices.push_back(Index(senses.size()));
            senses.push_back(sense);
            data.row_names.append(name).push_back('\n');
        }
        data.has_objective |= sense == 'N';
    }

    // The objective is the row that OBJNAME names, or else the first of type N.
    Index add_free_row(Text name) {
        if (data.has_objective) data.add_note("N rows after the first are ignored");
        if (data.objective_name.empty()) data.objective_name = name;
        if (name == data.objective_name) return OBJECTIVE;
        data.record_omitted("N rows other than the objective");
        return DROPPED;
    }

    void read_column(const Words &words) {
        const size_t count = words.size();
        if (count > 2 && is_marker(words[count - 2])) return read_marker(words);
        if (count > 2 && words[2] == "=") {  // a formula of Xpress's in place of a number
            data.intern_column(words[0]);
            return mark_nonlinear(get_row_index(words[1]));
        }
        if (count < 3 || count % 2 == 0)
            throw make_field_count_error("a column and then pairs of a row and a number", words);
        if (last_column == NONE || data.columns[last_column] != words[0])
            last_column = data.intern_column(words[0]);
        data.flags[last_column] &= ~UNUSED;
        if (in_integer_block) data.flags[last_column] |= INTEGER;
        for (size_t offset = 1; offset < count; offset += 2) {
            const Index row = get_row_index(words[offset]);
            const double value = parse_coefficient(words[offset + 1]);
            if (row == OBJECTIVE && data.costs[last_column] != 0)
                data.add_note("a column's two costs are added, and solvers differ on that ({0} is "
                              "the first)",
                              words[0]);
            if (row == OBJECTIVE) data.add_cost(last_column, value);
            if (row < 0) continue;
            data.add_entry(row, last_column, value);
            data.entry_lines.push_back(lines.number);
        }
    }

    bool is_marker(Text word) const {
        const char first = to_upper(word[0]);
        const bool is_plausible = first == 'M' || !is_ascii_letter(first);  // a letter, or a quote
        return is_plausible && matches_keyword(strip_quotes(word), "MARKER") &&
               !declared_rows.contains(word);
    }

    void read_marker(const Words &words) {
        std::string kind(strip_quotes(words.back()));
        std::transform(kind.begin(), kind.end(), kind.begin(), to_upper);
        if (kind == "INTORG" || kind == "INTEND") in_integer_block = kind == "INTORG";
        else if (kind == "SOSORG") data.omit_constraint(words[words.size() - 3], lines.number);
        else if (kind != "SOSEND") throw Message("a marker is 'INTORG' or 'INTEND', not {0}", kind);
    }

    Index get_row_index(Text name) const {
        const Index k = declared_rows.find(name);
        if (k == NONE)
            throw Message("the row {0} is not declared in ROWS{near}", name, declared_rows.lines());
        return row_indices[k];
    }

    // A line of RHS or RANGES. The set's name may be left out.
    void read_row_values(const Words &words, RowValues &values) {
        const size_t start = words.size() % 2;
        if (words.size() < 2 ||
            (!start && !declared_rows.contains(words[0]) && declared_rows.contains(words[1])))
            throw Message("expected pairs of a row and a number after the name of the set");
        const bool is_used = !start || values.set.is_selected(words[0], section->keyword, data);
        for (size_t offset = start; offset < words.size(); offset += 2) {
            const Index row = get_row_index(words[offset]);
            const double value = parse_bound(words[offset + 1]);
            if (is_used && row == OBJECTIVE && &values == &rhs)
                data.constant = 0.0 - *parse_number(words[offset + 1]);
            if (row < 0 || !is_used) continue;
            if (!values.table.insert_or_compare(row, value)) {
                const std::string keyword(section->keyword);
                throw Message("the row {0} has two values in " + keyword, words[offset]);
            }
            if (std::isinf(rhs.table.value_or(row, 0))) {
                const Interval interval = compute_row_bounds(row);
                OptionalBounds{interval.lower, interval.upper}.check_infinite_bounds();
            }
        }
    }

    Interval compute_row_bounds(Index row) const {
        const char sense = senses[row];
        const double right = rhs.table.value_or(row, 0);
        const double width = ranges.table.value_or(row, sense == 'E' ? 0 : UNBOUNDED);
        if (sense == 'L' || (sense == 'E' && width < 0))
            return {add_decimals_checked(-std::abs(width), right), right};
        return {right, add_decimals_checked(std::abs(width), right)};
    }

    bool has_objective_row() const {
        return std::find(row_indices.begin(), row_indices.end(), OBJECTIVE) != row_indices.end();
    }

    void finish() {
        if (section->kind != Kind::END)
            throw Message("the file ends with no ENDATA line, so it may be cut short");
        if (!data.objective_name.empty() && !has_objective_row())
            data.mark_objective_partial("the objective, since OBJNAME names no row of type N");
        for (size_t row = 0; row < senses.size(); row++)
            data.row_bounds.push_back(compute_row_bounds(Index(row)));
        is_finished = true;
    }
};

}  // namespace

// Reads from `first_line` on. The text must outlive the reader.
EXPORT NativeObject *epra_create_mps_reader(const char *text, Count size, Count first_line,
                                            Count is_fixed_format) {
    return create_object<MpsReader>(Text(text, size), first_line, is_fixed_format != 0);
}

}  // namespace model::mps
