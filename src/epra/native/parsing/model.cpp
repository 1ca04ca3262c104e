// Runs a model reader incrementally, and copies its results to Python.
#include "parsing/model_data.hpp"

using namespace model;

namespace {

// As in io/models/reader.py.
enum State { READING, FINISHED, FAILED };
enum Field {
    ROW_NAMES,
    ROW_BOUNDS,
    COLUMN_NAMES,
    COLUMN_BOUNDS,
    FLAGS,
    COSTS,
    ENTRY_ROWS,
    ENTRY_COLUMNS,
    ENTRY_VALUES,
    ENTRY_LINES,
    OBJECTIVE_NAME,
    OBJECTIVE,
    NONLINEAR_ROWS,
    OTHER_CONSTRAINTS,
    AMBIGUOUS_WORD,
    NOTES,
    OMITTED,
    COLUMN_LINES,
    ERROR_MESSAGE,
};

template <class Items> Count copy_bytes(const Items &items, uint8_t *out) {
    const size_t size = items.size() * sizeof(items[0]);
    if (out && size) std::memcpy(out, items.data(), size);
    return Count(size);
}

// Each field is terminated by a null byte, which the text cannot contain.
std::string serialize_messages(const std::vector<Message> &messages) {
    std::string fields;
    for (const Message &message : messages)
        fields += message.format + '\0' + message.word + '\0' + message.candidates + '\0';
    return fields;
}

std::vector<double> serialize_objective(const ModelData &data) {
    if (!data.has_objective) return {};
    return {data.constant, double(data.maximize), double(data.objective_is_partial)};
}

}  // namespace

// Reads until the position passes the byte offset `stop`, and returns the State.
EXPORT Count epra_advance_parser(Reader *reader, Count stop) {
    return catch_bad_alloc([&] {
        try {
            while (!reader->is_finished && reader->position() <= size_t(stop)) reader->read_next();
        } catch (Message &error) {
            reader->error = std::move(error);
            return FAILED;
        }
        return reader->is_finished ? FINISHED : READING;
    });
}

EXPORT Count epra_get_reader_line(const Reader *reader) { return reader->line(); }

// Returns the size of `field` in bytes, and copies it to `out` unless that is null.
EXPORT Count epra_copy_model_field(const Reader *reader, Count field, uint8_t *out) {
    return catch_bad_alloc([&] {
        const ModelData &data = reader->data;
        switch (field) {
        case ROW_NAMES: return copy_bytes(data.row_names, out);
        case ROW_BOUNDS: return copy_bytes(data.row_bounds, out);
        case COLUMN_NAMES: return copy_bytes(data.columns.lines(), out);
        case COLUMN_BOUNDS: return copy_bytes(data.column_bounds, out);
        case FLAGS: return copy_bytes(data.flags, out);
        case COSTS: return copy_bytes(data.costs, out);
        case ENTRY_ROWS: return copy_bytes(data.entry_rows, out);
        case ENTRY_COLUMNS: return copy_bytes(data.entry_columns, out);
        case ENTRY_VALUES: return copy_bytes(data.entry_values, out);
        case ENTRY_LINES: return copy_bytes(data.entry_lines, out);
        case OBJECTIVE_NAME: return copy_bytes(data.objective_name, out);
        case OBJECTIVE: return copy_bytes(serialize_objective(data), out);
        case NONLINEAR_ROWS: return copy_bytes(data.nonlinear_rows, out);
        case OTHER_CONSTRAINTS: return copy_bytes(data.other_constraints, out);
        case AMBIGUOUS_WORD: return copy_bytes(data.ambiguous_word, out);
        case NOTES: return copy_bytes(serialize_messages(data.notes), out);
        case OMITTED: return copy_bytes(serialize_messages(data.omitted), out);
        case COLUMN_LINES: return copy_bytes(data.column_lines, out);
        default: return copy_bytes(serialize_messages({reader->error}), out);
        }
    });
}
