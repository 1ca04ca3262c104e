// Reads LP files, in CPLEX's format and the dialects of Gurobi, HiGHS, GLPK and others.
#include <map>
#include <utility>

#include "parsing/lp_tokens.hpp"

namespace model::lp {
namespace {

struct Term {
    Index column;  // NONE for a constant
    double value;
};

// A cursor on the tokens, with the current token and one of lookahead.
class Parser {
  public:
    Tokenizer tokenizer;
    Token token = tokenizer.next_token();
    Token lookahead = tokenizer.next_token();
    Count line = token.line;  // of the last token consumed, or of the one in error

    Parser(Tokenizer tokenizer, ModelData &data) : tokenizer(std::move(tokenizer)), data(data) {}

    Token consume() {
        const Token consumed = token;
        token = lookahead;
        lookahead = tokenizer.next_token();
        line = consumed.line;
        return consumed;
    }

    Message make_syntax_error(Text description) {
        const std::string expected = "expected " + std::string(description);
        if (token.kind == Kind::SECTION) {
            const bool is_last = token.section == Section::NONE;
            return {expected + (is_last ? ", but the file ends" : ", but the section ends")};
        }
        line = token.line;
        return {expected + ", but found {0}", token.text};
    }

    bool is_at_label() const {
        return lookahead.is(':') && (token.kind == Kind::NAME || token.kind == Kind::NUMBER);
    }

    // Called where a statement begins, so that an unknown section is not read as one.
    void reject_unknown_section() {
        if (!token.looks_like_heading || data.columns.contains(token.text)) return;
        if (lookahead.kind == Kind::SECTION || matches_keyword(lookahead.text, "FREE")) return;
        line = token.line;
        throw Message("{0} is not a section that can stand here, nor a variable of the model",
                      token.text);
    }

    // Returns an empty text if there is no label.
    Text read_label() {
        if (!is_at_label()) return {};
        const Text name = consume().text;
        consume();
        return name;
    }

    // One of <, > and =. The format has no strict inequalities.
    char read_sense() {
        if (token.kind != Kind::COMPARISON) throw make_syntax_error("+, -, <=, >= or =");
        const Text text = consume().text;
        if (text.find('<') != NPOS || text == LESS_EQUAL) return '<';
        if (text.find('>') != NPOS || text == GREATER_EQUAL) return '>';
        return '=';
    }

    double read_sign() {
        double sign = 1;
        while (token.kind == Kind::SIGN) sign *= consume().is('+') ? 1 : -1;
        return sign;
    }

    bool is_at_value() const { return token.kind == Kind::NUMBER || is_infinity(token.text); }

    // A right-hand side or a bound.
    double read_value() {
        const double factor = read_sign();
        if (!is_at_value()) throw make_syntax_error("a number");
        return factor * parse_bound(consume().text) + 0.0;
    }

    Text read_variable_name() {
        if (token.kind != Kind::NAME || is_at_label()) throw make_syntax_error("a variable");
        const Text name = consume().text;
        if (is_infinity(name) || matches_keyword(name, "NAN"))
            throw Message("{0} is neither a variable nor a finite number", name);
        if (name.back() == ';' && token.line > line)
            throw Message("a statement ends in ';', as in lp_solve's format: save it as MPS");
        return name;
    }

    Index read_variable() { return record_line(data.intern_column(read_variable_name())); }

    // For a variable in the bounds or in a type section.
    Index read_declared_variable() {
        return record_line(data.intern_declared_column(read_variable_name()));
    }

    // Skips the "* y" or "^ 2" after a variable. Returns whether there was any such factor.
    bool skip_factors() {
        const bool has_factor = token.is('*') || token.is('^');
        while (token.is('*') || token.is('^')) {
            if (consume().is('^')) read_value();
            else read_variable();
        }
        return has_factor;
    }

    // Quadratic terms are enclosed in [ ], and Xpress's formulas in { }.
    bool is_at_bracket() const { return token.is('[') || token.is('{'); }

    // Throws if the content is linear, as in 2 [x + y], since the caller drops it as nonlinear.
    void skip_brackets() {
        const Token opening = consume();
        const bool is_formula = opening.is('{');
        const char closing = is_formula ? '}' : ']';
        bool has_variable = false, has_nonlinear_term = false;
        while (!token.is(closing)) {
            if (token.kind == Kind::SECTION || token.kind == Kind::COMPARISON)
                throw make_syntax_error("a closing bracket");
            const bool is_name = token.kind == Kind::NAME;
            const bool is_product = lookahead.is('*') || lookahead.is('^');
            if (is_formula) has_nonlinear_term |= token.text.find_first_of("(/^") != NPOS;
            // In a file from Gurobi or SCIP, x^2 and x*y are single tokens.
            const bool has_operator = token.text.find_first_of("*^") != NPOS;
            has_nonlinear_term |= is_name && (has_operator || is_product);
            has_variable |= is_name;
            if (!is_name || is_formula || has_operator) {
                consume();
            } else {
                read_variable();
                skip_factors();
            }
        }
        if (has_variable && !has_nonlinear_term) {
            line = opening.line;
            throw Message("{0} encloses only linear terms, but marks nonlinear ones in an LP file: "
                          "multiply the brackets out",
                          opening.text);
        }
        consume();
        if (!starts_with(token.text, "/")) return;
        if (consume().is('/')) read_value();
    }

    // Consumes the ->, <- or <-> of an indicator constraint, if that comes next.
    bool accept_arrow() {
        if (token.is('<') && (lookahead.is('-') || lookahead.text == "->")) consume();
        else if (token.text != "->") return false;
        consume();
        return true;
    }

    // Consumes the end of "x + 2 y = S1", which is how Xpress writes a special ordered set.
    bool accept_set_type() {
        if (!token.is('=') ||
            !(matches_keyword(lookahead.text, "S1") || matches_keyword(lookahead.text, "S2")))
            return false;
        consume();
        consume();
        return true;
    }

    // Stops before a bracket.
    Term read_term(double sign) {
        if (is_at_bracket()) return {NONE, 0};
        if (token.kind != Kind::NUMBER) return {read_variable(), sign};
        const Token number = consume();
        const double value = sign * parse_coefficient(number.text);
        record_exponent(number);
        if (token.is('*') && lookahead.kind == Kind::NAME) consume();
        if (token.kind == Kind::NAME && !is_at_label()) return {read_variable(), value};
        // 3e1 could be 30, or 3 times e1.
        if (is_digit(char_at(get_exponent(number), 1))) throw make_ambiguity_error(number);
        if (tokenizer.is_blank_delimited && !is_at_bracket())
            throw Message("{0} stands alone, which makes it a variable's name to Gurobi and a "
                          "constant to others: save the model as MPS",
                          number.text);
        return {NONE, value};
    }

    // Call after consuming `number`. Records the variable that its exponent may stand for: d in
    // "3d+2 y", e in "3e+2y" or a constant "3e+2", and e1 in a constant "3e1".
    void record_exponent(const Token &number) {
        const Text exponent = get_exponent(number);
        if (exponent.empty() || tokenizer.is_blank_delimited) return;
        const bool is_constant = token.kind != Kind::NAME || is_at_label();
        if (is_digit(char_at(exponent, 1))) {
            if (is_constant) exponents.emplace(exponent, number);
        } else if (to_upper(exponent[0]) == 'D' || is_constant || token.is_attached) {
            exponents.emplace(exponent.substr(0, 1), number);
        }
    }

    // Throws if the model has a variable that `record_exponent` recorded.
    void reject_ambiguous_exponents() {
        for (const auto &[name, number] : exponents)
            if (data.columns.contains(name)) {
                line = number.line;
                throw make_ambiguity_error(number);
            }
    }

  private:
    ModelData &data;
    std::map<Text, Token> exponents;  // by variable name, the first number that may hold it

    Index record_line(Index column) {
        if (size_t(column) == data.column_lines.size()) data.column_lines.push_back(line);
        return column;
    }

    // The suffix of `number` from its exponent letter on, or an empty text.
    static Text get_exponent(const Token &number) {
        size_t start = 0;
        while (start < number.text.size() && number.text[start] <= '9') start++;
        return number.text.substr(start);
    }

    static Message make_ambiguity_error(const Token &number) {
        return {"{0} could be one number, or a coefficient and a variable: "
                "write the number in full, or put a space after the coefficient",
                number.text};
    }
};

// Keeps the objective's linear part, and marks it as partial if there is more.
class ObjectiveReader {
  public:
    ObjectiveReader(Parser &parser, ModelData &data) : parser(parser), data(data) {}

    void read_token() {
        const bool is_first = !std::exchange(data.has_objective, true);
        if (parser.is_at_label()) return read_label(is_first);
        const Token token = parser.token;
        if (token.kind == Kind::COMPARISON) {
            parser.consume();
            throw Message("a comparison in the objective: is the 'Subject To' line missing?");
        }
        if (is_attribute(token.text) && parser.lookahead.is('=')) {
            read_attribute();
        } else if (parser.is_at_bracket() ||
                   starts_with(token.text, "__pwl(")) {  // the last is Gurobi's
            read_nonlinear_term();
        } else if (token.kind == Kind::NAME && token.text[0] != '/') {
            if (state == State::AFTER_TERM) parser.reject_unknown_section();
            check_syntax(state != State::AFTER_TERM, token);
            const Index column = parser.read_variable();
            if (parser.skip_factors()) data.mark_objective_partial(NONLINEAR_OBJECTIVE);
            else if (!in_later_objective) data.add_cost(column, factor);
            state = State::AFTER_TERM;
        } else {
            read_number_or_operator(parser.consume());
        }
    }

    // Call at the end of the section. A syntax error is deferred until then, since a comparison
    // later in the section identifies a missing "Subject To" as its cause.
    void finish() {
        end_term();
        if (!first_invalid_token) return;
        parser.line = first_invalid_token->line;
        throw Message("unexpected {0} in the objective, which must be a sum of terms such as "
                      "'0.5 x + 3 y'",
                      first_invalid_token->text);
    }

  private:
    enum class State { BEFORE_TERM, AFTER_NUMBER, AFTER_TERM };

    Parser &parser;
    ModelData &data;
    State state = State::BEFORE_TERM;
    double factor = 1;
    std::optional<Token> first_invalid_token;
    bool in_later_objective = false;

    void read_attribute() {
        const bool is_weight = matches_keyword(parser.consume().text, "WEIGHT");
        parser.consume();
        const double value = parser.read_value();
        if (is_weight && value != 1) data.mark_objective_partial(FURTHER_OBJECTIVES);
    }

    void read_nonlinear_term() {
        if (parser.is_at_bracket()) parser.skip_brackets();
        else parser.consume();
        data.mark_objective_partial(NONLINEAR_OBJECTIVE);
        state = State::AFTER_TERM;
    }

    void read_label(bool is_first) {
        end_term();
        const Text name = parser.read_label();
        if (is_first) data.objective_name = name;
        else data.mark_objective_partial(FURTHER_OBJECTIVES);
        in_later_objective = !is_first;
    }

    // A number that no variable has followed is a constant.
    void end_term() {
        if (state == State::AFTER_NUMBER && !in_later_objective)
            data.constant = add_decimals(data.constant, factor);
        state = State::BEFORE_TERM;
        factor = 1;
    }

    void check_syntax(bool is_valid, const Token &token) {
        if (!is_valid && !first_invalid_token) first_invalid_token = token;
    }

    void read_number_or_operator(const Token &token) {
        if (token.kind == Kind::NUMBER) {
            check_syntax(state == State::BEFORE_TERM, token);
            const auto value = parse_number(token.text);
            if (!value) throw Message("{number}", token.text);
            parser.record_exponent(token);
            factor *= *value;
            state = State::AFTER_NUMBER;
        } else if (token.kind == Kind::SIGN) {
            if (state != State::BEFORE_TERM) end_term();
            if (!token.is('+')) factor = -factor;
        } else {
            const bool has_operand = parser.token.kind == Kind::NAME || parser.is_at_bracket();
            check_syntax(token.is('*') && state == State::AFTER_NUMBER && has_operand, token);
        }
    }
};

// A sense and a right-hand side, normalized so that the variables are on the left.
struct Comparison {
    char sense = 0;  // none
    double value = 0;

    explicit operator bool() const { return sense != 0; }
};

OptionalBounds make_bounds(Comparison first, Comparison second) {
    const bool is_range = first.sense != second.sense && first.sense != '=' && second.sense != '=';
    if (first && second && !is_range)
        throw Message("a range reads 'lower <= ... <= upper' or 'upper >= ... >= lower'");
    OptionalBounds bounds;
    for (const Comparison comparison : {first, second}) {
        if (comparison && comparison.sense != '<') bounds.lower = comparison.value;
        if (comparison && comparison.sense != '>') bounds.upper = comparison.value;
    }
    bounds.check_infinite_bounds();
    return bounds;
}

class LpReader final : public Reader {
  public:
    LpReader(Text text, Count first_line, Text non_ascii_digits, bool is_blank_delimited)
        : parser(Tokenizer(text, first_line, non_ascii_digits, is_blank_delimited, data), data) {}

    size_t position() const override { return parser.tokenizer.position(); }
    Count line() const override { return parser.line; }

    void read_next() override {
        if (parser.token.kind == Kind::SECTION) return open_section(parser.consume().section);
        if (!is_objective(section) && section != Section::SCENARIO) parser.reject_unknown_section();
        if (is_variable_list(section)) return read_listed_variable();
        switch (section) {
        case Section::NONE: throw parser.make_syntax_error("Minimize, Maximize or Subject To");
        case Section::MINIMIZE:
        case Section::MAXIMIZE: return objective.read_token();
        case Section::CONSTRAINTS: return read_constraint();
        case Section::BOUNDS: return read_bound();
        case Section::ORDERED_SETS: return read_ordered_set_item();
        case Section::GENERAL_CONSTRAINTS: return read_general_constraint();
        case Section::CUTS: return read_cut_token();
        case Section::MORE_OBJECTIVE: data.mark_objective_partial(NONLINEAR_OBJECTIVE); break;
        default: break;
        }
        parser.consume();
    }

  private:
    // The "2 <=" of "2 <= x", or else the sign that was consumed in looking for it.
    struct LeftOperand {
        Comparison comparison;
        std::optional<double> sign;
    };

    Parser parser;
    ObjectiveReader objective{parser, data};
    Section section = Section::NONE;
    bool has_scenarios = false;
    Text cut_name;
    std::optional<Token> line_break;  // the last sign in the current row that begins a line
    NameTable labels;
    Array<Index> row_labels;  // NONE for an unnamed row
    Array<Count> last_entries;  // of each column

    void open_section(Section opened) {
        if (opened == Section::NONE)
            throw Message("the file ends with no End line, so it may be cut short");
        if (is_objective(section)) objective.finish();
        data.maximize |= opened == Section::MAXIMIZE;
        has_scenarios |= opened == Section::SCENARIO;
        if (has_scenarios) data.ignore_section(SCENARIOS);
        // A scenario has these sections of its own, and lasts until the end.
        const bool is_scenario_section =
            opened == Section::CONSTRAINTS || opened == Section::BOUNDS;
        section = has_scenarios && is_scenario_section ? Section::SCENARIO : opened;
        if (opened == Section::END) finish();
    }

    void read_listed_variable() {
        const Index j = parser.read_declared_variable();
        switch (section) {
        case Section::GENERALS: data.flags[j] |= INTEGER; return;
        case Section::INTEGERS: data.flags[j] |= INTEGER | LISTED_AS_INTEGER; return;
        case Section::BINARIES: data.flags[j] |= BINARY; return;
        case Section::SEMIINTEGERS: data.flags[j] |= INTEGER | SEMICONTINUOUS; break;
        case Section::SEMICONTINUOUS: data.flags[j] |= SEMICONTINUOUS; break;
        default: data.relax_partial_integer(data.columns[j]);
        }
        // Xpress puts a threshold here. A negative lower bound still holds below it.
        if (parser.token.kind != Kind::COMPARISON) return;
        const Comparison threshold = read_comparison();
        if (threshold.sense != '>') throw Message("a threshold reads 'name >= number'");
        if (section != Section::PARTIAL_INTEGERS && data.column_bounds[j].lower >= 0)
            data.set_bounds(j, {threshold.value, {}});
    }

    // Xpress puts its special ordered sets after the cuts, with no keyword between.
    void read_cut_token() {
        data.ignore_section(USER_CUTS);
        if (parser.is_at_label()) cut_name = parser.read_label();
        else if (parser.accept_set_type()) data.omit_constraint(cut_name, parser.line);
        else parser.consume();
    }

    // A set opens with "name: S1::" or "S1::", and each member is "name: weight".
    void read_ordered_set_item() {
        const Text first = parser.read_label();
        if (first.empty()) throw parser.make_syntax_error("a set, or a member and its weight");
        const bool is_named = parser.is_at_label();
        if (is_named) parser.read_label();
        if (parser.token.is(':')) {
            parser.consume();
            data.omit_constraint(is_named ? first : Text(), parser.line);
        } else if (is_named) {
            throw parser.make_syntax_error("S1:: or S2::");
        } else {
            parser.read_value();
        }
    }

    // Only the name is kept. The constraint extends to a line that begins with "name:" or "name =".
    void read_general_constraint() {
        const Count line = parser.token.line;
        data.omit_constraint(parser.read_label(), line);
        if (parser.token.kind != Kind::SECTION) parser.consume();
        while (parser.token.kind != Kind::SECTION) {
            const bool is_name = parser.token.is_line_start && parser.token.kind != Kind::SYMBOL &&
                                 !parser.token.is(')');
            if (is_name && (parser.lookahead.is(':') || parser.lookahead.is('='))) return;
            parser.reject_unknown_section();
            parser.consume();
        }
    }

    LeftOperand read_left_operand() {
        std::optional<double> sign;
        if (parser.token.kind == Kind::SIGN) sign = parser.read_sign();
        if (!parser.is_at_value() || parser.lookahead.kind != Kind::COMPARISON) return {{}, sign};
        const double value = sign.value_or(1) * parser.read_value() + 0.0;
        const char sense = parser.read_sense();
        return {{sense == '<' ? '>' : sense == '>' ? '<' : '=', value}, {}};
    }

    Comparison read_comparison() {
        const char sense = parser.read_sense();
        return {sense, parser.read_value()};
    }

    void read_constraint() {
        const Text name = parser.read_label();
        const Index label_count = labels.size();
        const Index label = name.empty() ? NONE : labels.intern(name);
        if (label != NONE && label < label_count) {
            const Message repeated("two constraints are named {0}", name);
            if (!parser.tokenizer.is_blank_delimited) throw repeated;
            data.add_note(repeated.format, name);  // Gurobi and SCIP write them so
        }
        if (row_labels.size() == INT32_MAX) throw Message("the model has too many rows");
        const size_t indent = parser.token.indent;
        line_break.reset();
        const auto [lower, upper] = read_row();
        // "3 >= x" and then "- y >= 0" on the next line are two rows, or the range of x - y.
        const bool is_range = lower && upper && lower != upper;
        if (name.empty() && is_range && line_break && line_break->indent <= indent) {
            parser.line = line_break->line;
            throw Message("{0} may begin a constraint, or continue the line above as a range: "
                          "give each constraint a name",
                          line_break->text);
        }
        if (parser.accept_arrow()) {
            mark_nonlinear();
            read_row();
        }
        end_statement();
        data.row_bounds.push_back({lower.value_or(-UNBOUNDED), upper.value_or(UNBOUNDED)});
        row_labels.push_back(label);
    }

    // Adds terms to the current row, and returns its bounds.
    OptionalBounds read_row() {
        auto [left, sign] = read_left_operand();
        const size_t first_entry = data.entry_values.size();
        const bool is_empty = !sign && parser.token.kind == Kind::COMPARISON;
        const double constant = is_empty ? 0 : read_sum(sign.value_or(1));
        if (parser.accept_set_type()) {
            mark_nonlinear();
            return {};
        }
        Comparison right;
        if (!left || parser.token.kind == Kind::COMPARISON) {
            if (left && data.entry_values.size() == first_entry && !is_nonlinear())
                throw parser.make_syntax_error("a variable");
            right = read_comparison();
        }
        if (left) left.value = add_decimals_checked(left.value, -constant);
        if (right) right.value = add_decimals_checked(right.value, -constant);
        return make_bounds(left, right);
    }

    // Adds a sum's terms to the current row, and returns its constant.
    double read_sum(double first_sign) {
        const Count first_entry = Count(data.entry_values.size());
        double constant = 0;
        for (double sign = first_sign * parser.read_sign();; sign = parser.read_sign()) {
            const Term term = parser.read_term(sign);
            if (term.column == NONE) {
                constant = add_decimals_checked(constant, term.value);
                if (parser.is_at_bracket()) skip_brackets();
            } else {
                add_term(term, first_entry);
                if (parser.skip_factors()) mark_nonlinear();
            }
            if (parser.token.kind != Kind::SIGN) return constant;
            if (parser.token.is_line_start) line_break = parser.token;
        }
    }

    void skip_brackets() {
        parser.skip_brackets();
        mark_nonlinear();
    }

    // These two refer to the current row.
    bool is_nonlinear() const {
        const auto &rows = data.nonlinear_rows;
        return !rows.empty() && size_t(rows.back()) == row_labels.size();
    }

    void mark_nonlinear() {
        if (!is_nonlinear()) data.nonlinear_rows.push_back(Index(row_labels.size()));
    }

    void add_term(Term term, Count first_entry) {
        if (size_t(term.column) >= last_entries.size()) last_entries.resize(data.flags.size(), -1);
        Count &entry = last_entries[term.column];
        if (entry >= first_entry) {
            data.entry_values[entry] = add_decimals_checked(data.entry_values[entry], term.value);
        } else {
            entry = Count(data.entry_values.size());
            data.add_entry(Index(row_labels.size()), term.column, term.value);
        }
    }

    // Without this, the y of "x <= 2 y" would begin the next constraint.
    void end_statement() {
        const Token &next_token = parser.token;
        if (next_token.kind == Kind::SECTION || next_token.line > parser.line ||
            parser.is_at_label())
            return;
        throw parser.make_syntax_error("the line to end, as a right-hand side is one number");
    }

    void read_bound() {
        const auto [left, sign] = read_left_operand();
        if (sign || parser.token.kind == Kind::NUMBER) {
            throw Message("a bound is on one variable and a number, with no sign, coefficient or "
                          "sum: see {0}",
                          parser.consume().text);
        }
        const Index column = parser.read_declared_variable();
        if (parser.tokenizer.is_blank_delimited && data.flags[column] & (HAS_LOWER | HAS_UPPER))
            data.add_note(
                "{0} has two lines of bounds: variables that share a name are read as one",
                data.columns[column]);
        if (!left && matches_keyword(parser.token.text, "FREE")) {
            parser.consume();
            // CBC writes "x <= 4" and then "x Free" for a variable with only an upper bound.
            if (data.column_bounds[column].upper < UNBOUNDED)
                data.add_note(
                    "'free' leaves an earlier upper bound as it is, which CPLEX, HiGHS and "
                    "GLPK would remove ({0} is the first)",
                    data.columns[column]);
            return data.set_bounds(column, {-UNBOUNDED, {}});
        }
        const bool has_comparison = parser.token.kind == Kind::COMPARISON;
        if (!left && !has_comparison) throw parser.make_syntax_error("<=, >=, = or 'free'");
        data.set_bounds(column,
                        make_bounds(left, has_comparison ? read_comparison() : Comparison()));
        // Another bound may follow on the line, but the y of "x <= 2 y" does not begin one.
        const Token &next_token = parser.token, &second = parser.lookahead;
        if (next_token.kind != Kind::NAME || next_token.is_line_start) return;
        if (next_token.is_attached ||
            !(second.kind == Kind::COMPARISON || matches_keyword(second.text, "FREE")))
            throw parser.make_syntax_error("the line to end, as a bound is one number");
    }

    std::string make_default_name(size_t row) const {
        std::string name = 'c' + std::to_string(row + 1);
        while (labels.contains(name)) name += '_';
        return name;
    }

    void finish() {
        if (parser.token.kind != Kind::SECTION || parser.token.section != Section::NONE) {
            const std::string number = std::to_string(parser.token.line);
            data.add_note("the text after End is ignored (line " + number + ")");
        }
        parser.reject_ambiguous_exponents();
        for (size_t row = 0; row < row_labels.size(); row++) {
            if (row_labels[row] == NONE) data.row_names += make_default_name(row);
            else data.row_names += labels[row_labels[row]];
            data.row_names += '\n';
        }
        is_finished = true;
    }
};

}  // namespace

// Reads from `first_line` on. `text` and the C string `non_ascii_digits` must outlive the reader.
EXPORT NativeObject *epra_create_lp_reader(const char *text, Count size, Count first_line,
                                           const char *non_ascii_digits, Count is_blank_delimited) {
    return create_object<LpReader>(Text(text, size), first_line, Text(non_ascii_digits),
                                   is_blank_delimited != 0);
}

// Returns the Section whose keyword `line` begins with.
EXPORT Count epra_find_lp_section(const char *line, Count size) {
    return Count(parse_heading(Text(line, size)).section);
}

}  // namespace model::lp
