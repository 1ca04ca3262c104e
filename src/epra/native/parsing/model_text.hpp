// Text utilities for the model readers, and their messages.
//
// The text is UTF-8 whose lines end in '\n' and whose blanks are all ASCII.
#pragma once
#include <string>
#include <string_view>

#include "support/common.hpp"

namespace model {

using Text = std::string_view;
constexpr size_t NPOS = Text::npos;
constexpr Text MINUS_SIGN = "\xE2\x88\x92";  // U+2212, which word processors put for a hyphen

// An error or a note. io/models/reader.py fills in the fields of `format`, so that a user's
// words are quoted, and a bad number is explained, as in every other file format:
//   {0}               `word`
//   {near}            the line of `candidates` that is closest to `word`
//   {number} {bound}  why `word` is not a valid coefficient or bound
struct Message {
    std::string format, word, candidates;

    Message(Text format = {}, Text word = {}, Text candidates = {})
        : format(format), word(word), candidates(candidates) {}
};

constexpr bool is_blank(char c) {
    return uint8_t(c) <= ' ' && (c >= '\x1c' || (c >= '\t' && c <= '\r'));
}
constexpr bool is_digit(char c) { return c >= '0' && c <= '9'; }
constexpr bool is_utf8_continuation(char c) { return (uint8_t(c) & 0xC0) == 0x80; }
constexpr char to_upper(char c) { return c >= 'a' && c <= 'z' ? char(c - 'a' + 'A') : c; }

constexpr bool is_ascii_letter(char c) { return to_upper(c) >= 'A' && to_upper(c) <= 'Z'; }

// Returns the character at `offset`, or 0 past the end.
inline char char_at(Text text, size_t offset) { return offset < text.size() ? text[offset] : '\0'; }

inline bool starts_with(Text text, Text start) { return text.substr(0, start.size()) == start; }

inline bool ends_with(Text text, Text end) {
    return text.size() >= end.size() && text.substr(text.size() - end.size()) == end;
}

// Whether a word is this one, in either case.
inline bool matches_keyword(Text word, Text uppercase) {
    if (word.size() != uppercase.size()) return false;
    for (size_t k = 0; k < word.size(); k++)
        if (to_upper(word[k]) != uppercase[k]) return false;
    return true;
}

inline size_t skip_blanks(Text text, size_t offset) {
    while (offset < text.size() && is_blank(text[offset])) offset++;
    return offset;
}

inline size_t skip_word(Text text, size_t offset) {
    while (offset < text.size() && !is_blank(text[offset])) offset++;
    return offset;
}

inline Text strip_blanks(Text text) {
    text.remove_prefix(skip_blanks(text, 0));
    while (!text.empty() && is_blank(text.back())) text.remove_suffix(1);
    return text;
}

// A cursor on the lines of a text.
struct LineCursor {
    Text text;
    size_t next = 0;  // where the next line begins
    Count number = 0;  // of the line last read, from 1

    bool has_next() const { return next < text.size(); }

    Text read_line() {
        const size_t end = std::min(text.find('\n', next), text.size());
        const Text line = text.substr(next, end - next);
        next = end + 1;
        number++;
        return line;
    }
};

}  // namespace model
