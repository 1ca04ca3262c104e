// The LP tokenizer: comments, section keywords, names, numbers and operators.
#pragma once
#include <array>
#include <deque>

#include "parsing/model_data.hpp"

namespace model::lp {

constexpr Text LESS_EQUAL = "\xE2\x89\xA4";  // U+2264
constexpr Text GREATER_EQUAL = "\xE2\x89\xA5";  // U+2265
constexpr Text NOT_EQUAL = "\xE2\x89\xA0";  // U+2260

// io/models/reader.py depends on the values of the first four.
enum class Section {
    NONE,
    MINIMIZE,
    MAXIMIZE,
    CONSTRAINTS,
    CUTS,
    BOUNDS,
    GENERALS,
    INTEGERS,
    BINARIES,
    SEMICONTINUOUS,
    SEMIINTEGERS,
    PARTIAL_INTEGERS,
    ORDERED_SETS,
    GENERAL_CONSTRAINTS,
    MORE_OBJECTIVE,
    SCENARIO,
    END,
};

struct Keyword {
    Section section;
    std::vector<Text> spellings;  // a space matches one or more blanks, and ~ zero or more
};

// The first match wins, so "General Constraints" comes before "General".
inline const Keyword KEYWORDS[] = {
    {Section::MINIMIZE, {"MIN", "MINIMIZE", "MINIMISE", "MINIMUM"}},
    {Section::MAXIMIZE, {"MAX", "MAXIMIZE", "MAXIMISE", "MAXIMUM"}},
    {Section::CONSTRAINTS, {"SUBJECT~TO", "SUCH~THAT", "S.T.", "S.T", "ST.", "ST"}},
    {Section::CONSTRAINTS, {"LAZY CONSTRAINTS", "DELAYED ROWS"}},
    {Section::CUTS, {"USER CUTS", "MODEL CUTS"}},
    {Section::BOUNDS, {"BOUND", "BOUNDS"}},
    {Section::GENERAL_CONSTRAINTS,
     {"GEN~CONS", "GEN~CONSTR", "GEN~CONSTRS", "GEN~CONSTRAINT", "GEN~CONSTRAINTS", "GENERAL~CONS",
      "GENERAL~CONSTR", "GENERAL~CONSTRS", "GENERAL~CONSTRAINT", "GENERAL~CONSTRAINTS", "G.C.",
      "NONLINEAR CONSTRAINTS", "PWL"}},
    {Section::GENERALS, {"GEN", "GENS", "GENERAL", "GENERALS"}},
    {Section::INTEGERS, {"INT", "INTS", "INTEGER", "INTEGERS"}},
    {Section::BINARIES, {"BIN", "BINS", "BINARY", "BINARIES"}},
    {Section::SEMIINTEGERS,
     {"SEMI INTEGER", "SEMI INTEGERS", "SEMI-INTEGER", "SEMI-INTEGERS", "S.I."}},
    {Section::SEMICONTINUOUS, {"SEMI CONTINUOUS", "SEMI-CONTINUOUS", "SEMIS", "SEMI", "S.C."}},
    {Section::PARTIAL_INTEGERS, {"PARTIAL INTEGER", "PARTIAL INTEGERS", "P.I."}},
    {Section::ORDERED_SETS, {"SOS"}},
    {Section::MORE_OBJECTIVE, {"PWLOBJ", "NONLINEAR OBJECTIVE"}},
    {Section::SCENARIO, {"SCENARIO"}},
    {Section::END, {"END"}},
};

inline bool is_objective(Section section) {
    return section == Section::MINIMIZE || section == Section::MAXIMIZE;
}

inline bool is_variable_list(Section section) {
    return section >= Section::GENERALS && section <= Section::PARTIAL_INTEGERS;
}

// Returns the end of `spelling` at `offset`, if a blank, a colon or nothing follows; else 0.
inline size_t match_spelling(Text line, size_t offset, Text spelling) {
    for (char expected : spelling) {
        if (expected == '~' || (expected == ' ' && is_blank(char_at(line, offset))))
            offset = skip_blanks(line, offset);
        else if (to_upper(char_at(line, offset++)) != expected) return 0;
    }
    return offset == line.size() || is_blank(line[offset]) || line[offset] == ':' ? offset : 0;
}

// Returns the end of a keyword's arguments, such as Gurobi's lazy-constraint level.
inline size_t skip_argument(Text line, size_t end, Section section, Text spelling) {
    if (is_objective(section)) return std::max(end, match_spelling(line, end, " MULTI-OBJECTIVES"));
    const bool has_level =
        starts_with(spelling, "LAZY") && is_number(strip_blanks(line.substr(end)));
    return has_level ? line.size() : end;
}

struct Heading {
    Section section = Section::NONE;
    size_t end = 0;
};

// Returns the section keyword that `line` begins with, if any.
inline Heading parse_heading(Text line) {
    const size_t start = skip_blanks(line, 0);
    const char first = to_upper(char_at(line, start));
    if (!is_ascii_letter(first)) return {};
    for (const Keyword &keyword : KEYWORDS)
        for (Text spelling : keyword.spellings) {
            const size_t end = spelling[0] == first ? match_spelling(line, start, spelling) : 0;
            if (!end) continue;
            return {keyword.section, skip_argument(line, end, keyword.section, spelling)};
        }
    return {};
}

// Whether what follows a keyword lets it be one, and not the name of a row or a variable.
inline bool may_open_section(Text line, Heading heading) {
    const Text rest = strip_blanks(line.substr(heading.end));
    const char next = char_at(rest, 0);
    const bool has_comparison = next == '<' || next == '>' || next == '=' ||
                                starts_with(rest, LESS_EQUAL) || starts_with(rest, GREATER_EQUAL);
    if (is_objective(heading.section) || has_comparison || matches_keyword(rest, "FREE"))
        return false;
    if (next == ':' && rest.size() > 1) return false;
    if (heading.section == Section::CONSTRAINTS) return true;
    // "Bounds:" and "Bounds -1 <= x" are headers, while " bin + x <= 1" is a constraint.
    if (next == '+' || next == '-' || next == ':')
        return matches_keyword(line.substr(0, heading.end), "BOUNDS");
    return true;
}

// Lines without their comments, which run from \* to *\, or else from \ to the end of the line.
class UncommentedLines : public LineCursor {
  public:
    explicit UncommentedLines(Text text) : LineCursor{text} {}

    // The result stays valid as long as this cursor.
    Text read_line() {
        const size_t start = std::max(next, block_end);
        LineCursor::read_line();
        const size_t end = next - 1;
        if (start >= end) return {};
        const Text line = text.substr(start, end - start);
        const size_t comment = line.find('\\');
        if (comment == NPOS) return line;
        if (!try_open_block(start + comment) || block_end >= end) return line.substr(0, comment);
        return spliced.emplace_back(splice_around_blocks(line.substr(0, comment), end));
    }

  private:
    size_t block_end = 0;
    std::deque<std::string> spliced;

    // If a block comment opens at `offset`, moves `block_end` past it and returns true.
    bool try_open_block(size_t offset) {
        if (char_at(text, offset + 1) != '*') return false;
        const size_t close = text.find('\\', offset + 2);
        if (close == NPOS || close == offset + 2 || text[close - 1] != '*') return false;
        block_end = close + 1;
        return true;
    }

    // Returns a line that continues after a block comment, with a blank in place of each block.
    std::string splice_around_blocks(Text head, size_t end) {
        std::string line(head);
        while (block_end < end) {
            const Text rest = text.substr(block_end, end - block_end);
            const size_t comment = rest.find('\\');
            line.append(" ").append(rest.substr(0, comment));
            if (comment == NPOS || !try_open_block(block_end + comment)) break;
        }
        return line;
    }
};

// Whether `word` is an attribute in a multi-objective section, as in Priority=2.
inline bool is_attribute(Text word) {
    return matches_keyword(word, "PRIORITY") || matches_keyword(word, "WEIGHT") ||
           matches_keyword(word, "ABSTOL") || matches_keyword(word, "RELTOL");
}

enum class Kind { SECTION, COMPARISON, SYMBOL, SIGN, NUMBER, NAME };

struct Token {
    Kind kind = Kind::SECTION;
    Section section = Section::NONE;  // NONE in a SECTION token is the end of the file
    Text text;
    Count line = 0;
    size_t indent = 0;  // of its line
    bool is_attached = false;  // to the previous token, with no blank between them
    bool is_line_start = false;
    bool looks_like_heading = false;  // by its layout, though it is no keyword

    bool is(char symbol) const { return text.size() == 1 && text[0] == symbol; }
};

// The bytes that end a name, or may: the four signs beyond ASCII all begin with 0xE2.
constexpr auto NAME_DELIMITERS = [] {
    std::array<bool, 256> delimiters = {};
    for (int c = 0; c <= ' '; c++) delimiters[c] = c == 0 || is_blank(char(c));
    for (char c : Text(":+-<>=*^[]\xE2")) delimiters[uint8_t(c)] = true;
    return delimiters;
}();

class Tokenizer {
  public:
    // `non_ascii_digits` lists the text's digits of other scripts, which form a malformed number
    // and not a name. If `is_blank_delimited`, only a blank or a colon ends a name, as in Gurobi.
    // Otherwise an operator does too.
    Tokenizer(Text text, Count first_line, Text non_ascii_digits, bool is_blank_delimited,
              ModelData &data)
        : is_blank_delimited(is_blank_delimited), lines(text), non_ascii_digits(non_ascii_digits),
          data(data) {
        while (lines.has_next() && lines.number + 1 < first_line) lines.read_line();
    }

    const bool is_blank_delimited;

    size_t position() const { return lines.next - (line.size() - offset); }

    Token next_token() {
        while ((offset = skip_blanks(line, offset)) == line.size()) {
            if (!lines.has_next()) return {Kind::SECTION, Section::NONE, {}, lines.number};
            line = lines.read_line();
            offset = indent = skip_blanks(line, 0);
            const Heading heading = parse_heading(line);
            if (heading.section != Section::NONE && is_section_start(heading))
                return open_section(heading);
        }
        const size_t start = offset;
        const Kind kind = scan_word();
        Token token = {kind, Section::NONE, line.substr(start, offset - start), lines.number};
        token.indent = indent;
        token.is_line_start = start == indent;
        token.is_attached = !token.is_line_start && !is_blank(line[start - 1]);
        token.looks_like_heading = token.is_line_start && looks_like_heading();
        if (token.is('{') || token.is('}')) token.kind = Kind::SYMBOL;
        return token;
    }

  private:
    UncommentedLines lines;
    const Text non_ascii_digits;
    ModelData &data;
    Text line;
    size_t offset = 0;
    size_t indent = 0;
    Section section = Section::NONE;
    size_t section_indent = 0;

    // A variable may be called gen or end. Writers indent it more than they do a keyword.
    bool is_section_start(Heading heading) {
        if (section == Section::NONE) return true;
        const Text keyword = line.substr(indent, heading.end - indent);
        const bool is_variable = data.columns.contains(keyword);
        const bool is_indented = indent > section_indent;
        if (is_blank_delimited && heading.section == Section::SCENARIO && !is_indented &&
            !is_variable)
            return char_at(line, heading.end) != ':';  // a scenario's name may be anything
        if (!may_open_section(line, heading) || (is_variable && is_indented)) return false;
        if (is_objective(section) && is_indented)
            return heading.section == Section::CONSTRAINTS || heading.section == Section::BOUNDS;
        if (is_variable && is_variable_list(section))
            data.add_note("{0} in line " + std::to_string(lines.number) +
                              " is read as a keyword, though a variable has that name",
                          keyword);
        return true;
    }

    Token open_section(Heading heading) {
        section = heading.section;
        section_indent = indent;
        offset = heading.end + (char_at(line, heading.end) == ':');
        return {Kind::SECTION, section, {}, lines.number};
    }

    // A line with no operator that begins with a plain word, where the last keyword began.
    bool looks_like_heading() const {
        constexpr size_t SHORTEST_KEYWORD = 3;
        if (indent > section_indent) return false;
        const Text word = line.substr(indent, skip_word(line, indent) - indent);
        return word.size() >= SHORTEST_KEYWORD &&
               std::all_of(word.begin(), word.end(), is_ascii_letter) &&
               line.find_first_of(":+-<>=\xE2") == NPOS;
    }

    // Moves past the token at `offset`, and records the first word on which the dialects differ.
    Kind scan_word() {
        const size_t start = offset;
        const Kind kind = scan_token();
        const char next = char_at(line, offset);
        if (next == '\0' || next == ':' || is_blank(next)) return kind;
        if (next == '=' && is_attribute(line.substr(start, offset - start))) return kind;
        const bool is_attached_sum = kind == Kind::NAME && (next == '+' || next == '-');
        const bool may_begin_name =
            kind == Kind::NAME || kind == Kind::NUMBER || line[start] == '[';
        const bool is_one_name = is_blank_delimited && may_begin_name;
        if (!is_one_name && !(is_attached_sum && data.ambiguous_word.empty())) return kind;
        size_t end = offset;
        while (end < line.size() && !is_blank(line[end]) && line[end] != ':') end++;
        const Text word = line.substr(start, end - start);
        if (data.ambiguous_word.empty()) data.ambiguous_word = word;
        if (!is_one_name) return kind;
        offset = end;
        return Kind::NAME;
    }

    // Moves past the token at `offset`.
    Kind scan_token() {
        if (scan_number()) return Kind::NUMBER;
        if (scan_name()) return Kind::NAME;
        const char first = line[offset++];
        const char second = char_at(line, offset);
        switch (first) {
        case '=': offset += second == '<' || second == '>'; [[fallthrough]];
        case '<':
        case '>': offset += second == '='; return Kind::COMPARISON;
        case '-': offset += second == '>'; return second == '>' ? Kind::SYMBOL : Kind::SIGN;
        case '+': return Kind::SIGN;
        case '\xE2':
            offset += 2;
            if (line.substr(offset - 3, 3) == NOT_EQUAL) return Kind::SYMBOL;
            return second == MINUS_SIGN[1] ? Kind::SIGN : Kind::COMPARISON;
        default: return Kind::SYMBOL;
        }
    }

    bool is_name_character(size_t k) const {
        const char c = char_at(line, k);
        if (!NAME_DELIMITERS[uint8_t(c)]) return true;
        if (c != '\xE2') return false;
        const Text sign = line.substr(k, 3);
        return sign != MINUS_SIGN && sign != LESS_EQUAL && sign != GREATER_EQUAL &&
               sign != NOT_EQUAL;
    }

    size_t skip_name_characters(size_t k) const {
        while (is_name_character(k)) k++;
        return k;
    }

    size_t skip_digits(size_t k) const {
        while (true) {
            while (is_digit(char_at(line, k))) k++;
            if (non_ascii_digits.empty() || uint8_t(char_at(line, k)) < 0x80) return k;
            size_t end = k + 1;
            while (is_utf8_continuation(char_at(line, end))) end++;
            if (non_ascii_digits.find(line.substr(k, end - k)) == NPOS) return k;
            k = end;
        }
    }

    // Also accepts "1,5", "1.2.3" and "1_000", so that they are rejected as malformed numbers.
    bool scan_number() {
        const auto is_point = [&](size_t k) {
            return char_at(line, k) == '.' || char_at(line, k) == ',';
        };
        const auto is_group_separator = [&](size_t k) {
            return (char_at(line, k) == '_' || char_at(line, k) == '\'') &&
                   is_digit(char_at(line, k + 1));
        };
        const bool has_integer_part = !is_point(offset);
        const size_t first_digit = offset + !has_integer_part;
        size_t end = skip_digits(first_digit);
        if (end == first_digit) return false;
        while (has_integer_part && (is_point(end) || is_group_separator(end)))
            end = skip_digits(end + 1);
        offset = end;
        const char letter = to_upper(char_at(line, end));
        if (letter != 'E' && letter != 'D') return true;
        const size_t power =
            end + 1 + (char_at(line, end + 1) == '+' || char_at(line, end + 1) == '-');
        end = skip_digits(power);
        if (end > power && (letter == 'E' || !is_name_character(end))) offset = end;
        return true;
    }

    // A name may hold subscripts, as in x[1,-2].
    bool scan_name() {
        if (!is_name_character(offset)) return false;
        offset = skip_name_characters(offset);
        while (char_at(line, offset) == '[') {
            size_t end = offset + 1;
            while (end < line.size() && !is_blank(line[end]) && line[end] != '[' &&
                   line[end] != ']')
                end++;
            if (char_at(line, end) != ']') break;
            offset = skip_name_characters(end + 1);
        }
        return true;
    }
};

}  // namespace model::lp
