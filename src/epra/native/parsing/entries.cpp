// Reads lines of plain decimal numbers, and stops at the first line that is anything else.
// io/numbers.py interprets such a line, so nothing here reports an error.

#include <cerrno>
#include <charconv>
#include <cstdlib>

#include "support/common.hpp"

namespace {

constexpr int MAX_NUMBER_LENGTH = 63;

bool is_digit(char c) { return c >= '0' && c <= '9'; }
bool is_blank(char c) { return c == ' ' || c == '\t' || c == '\r'; }
bool is_token_end(const char *cursor, const char *end) {
    return cursor == end || *cursor == '\n' || is_blank(*cursor);
}

const char *skip_blanks(const char *cursor, const char *end) {
    while (cursor != end && is_blank(*cursor)) ++cursor;
    return cursor;
}

// Each reader returns the position after its token, or null.

const char *read_index(const char *cursor, const char *end, Count limit, Index &index) {
    Count value = 0;
    for (; cursor != end && is_digit(*cursor) && value <= limit; ++cursor)
        value = 10 * value + (*cursor - '0');
    index = static_cast<Index>(value - 1);
    return value >= 1 && value <= limit && is_token_end(cursor, end) ? cursor : nullptr;
}

// For Fortran's D exponents, and for standard libraries whose from_chars takes no double.
const char *read_copied_value(const char *cursor, const char *end, double &value) {
    char copy[MAX_NUMBER_LENGTH + 1];
    int length = 0;
    for (; !is_token_end(cursor, end); ++cursor) {
        const char c = (*cursor == 'd' || *cursor == 'D' || *cursor == 'E') ? 'e' : *cursor;
        const bool allowed = is_digit(c) || c == '.' || c == 'e' || c == '+' || c == '-';
        if (!allowed || length == MAX_NUMBER_LENGTH) return nullptr;
        copy[length++] = c;
    }
    copy[length] = '\0';
    char *stop = nullptr;
    errno = 0;
    value = std::strtod(copy, &stop);
    return length > 0 && stop == copy + length && errno == 0 ? cursor : nullptr;
}

// Integers of up to 15 digits are exact in a double. Many matrices hold nothing else.
const char *read_integer_value(const char *cursor, const char *end, double &value) {
    const bool negative = cursor != end && *cursor == '-';
    cursor += negative;
    const char *const first = cursor;
    Count integer = 0;
    for (; cursor != end && is_digit(*cursor) && cursor - first < 15; ++cursor)
        integer = 10 * integer + (*cursor - '0');
    value = static_cast<double>(integer * (1 - 2 * negative));
    return cursor != first && is_token_end(cursor, end) ? cursor : nullptr;
}

const char *read_value(const char *cursor, const char *end, double &value) {
    if (const char *stop = read_integer_value(cursor, end, value)) return stop;
#ifdef __cpp_lib_to_chars
    const char *digits = cursor + (cursor != end && (*cursor == '+' || *cursor == '-'));
    if (digits == end || !(is_digit(*digits) || *digits == '.')) return nullptr;
    const auto [stop, error] = std::from_chars(cursor + (*cursor == '+'), end, value);
    if (error == std::errc() && is_token_end(stop, end)) return stop;
#endif
    return read_copied_value(cursor, end, value);
}

}  // namespace

EXPORT Count epra_count_newlines(const char *text, Count start, Count stop) {
    constexpr int BLOCK = 128;  // a count of one byte lets the compiler use its widest vectors
    Count count = 0;
    for (; start + BLOCK <= stop; start += BLOCK) {
        uint8_t in_block = 0;
        for (int k = 0; k < BLOCK; ++k) in_block += text[start + k] == '\n';
        count += in_block;
    }
    return count + std::count(text + start, text + stop, '\n');
}

// A line holds a row in 1..m and a column in 1..n unless `rows` is null, then a value unless
// `values` is null. Entries are stored from *next on, below `capacity`, and *next moves past them.
// Returns the offset of the first line not read.
EXPORT Count epra_read_entries(const char *text, Count start, Count stop, Count m, Count n,
                               Index *rows, Index *columns, double *values, Count *next,
                               Count capacity) {
    const char *line = text + start;
    const char *const end = text + stop;
    Count k = *next;
    while (line != end) {
        const char *cursor = skip_blanks(line, end);
        if (cursor != end && *cursor != '\n') {
            if (k == capacity) break;
            if (rows) cursor = read_index(cursor, end, m, rows[k]);
            if (rows && cursor) cursor = read_index(skip_blanks(cursor, end), end, n, columns[k]);
            if (values && cursor) cursor = read_value(skip_blanks(cursor, end), end, values[k]);
            if (!cursor) break;
            cursor = skip_blanks(cursor, end);
            if (cursor != end && *cursor != '\n') break;
            ++k;
        }
        line = cursor + (cursor != end);
    }
    *next = k;
    return line - text;
}
