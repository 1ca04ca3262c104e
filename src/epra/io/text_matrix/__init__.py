"""Reads a matrix from CSV or a whitespace table: dense, with or without names, or as triplets."""

from itertools import compress

import numpy as np
import scipy.sparse as sp

from epra.arrays import Vector
from epra.errors import InputError
from epra.io.assembly import NamedMatrix, assemble_csr, check_shape
from epra.io.delimited import Layout, Row, detect_decimal, detect_layout
from epra.io.source import Source, quote_text
from epra.io.text_matrix import inference
from epra.io.text_matrix.table import Table, TableOptions
from epra.messages import format_inline_list
from epra.sparse import MAX_INDEX


def read_text_matrix(source: Source, options: TableOptions) -> NamedMatrix:
    """Return the matrix in `source`. Raise InputError if `options` leave it ambiguous."""
    text = source.decode_text()
    layout = detect_layout(source, text, header=options.header)
    table = Table(source, text, layout, options.decimal or _infer_decimal(source, text, layout))
    if options.header is None and layout.header is None:
        _reject_short_first_row(table)
        table = inference.promote_numeric_header(table)
    label_count = options.label_columns
    if label_count is None:
        label_count = inference.count_label_columns(table)
    elif label_count >= layout.width:
        raise source.make_error(
            f"--label-columns {label_count} leaves none of {layout.width} columns"
        )

    has_size_line = options.layout != "dense" and inference.is_size_line(table)
    if has_size_line and options.header is None:
        raise source.make_error(
            "this looks like Matrix Market without its banner; add the line '%%MatrixMarket "
            "matrix coordinate real general', or give --no-header if it is a table",
            layout.first_line,
        )
    if options.layout == "triplets" or options.index_base is not None:
        return _read_triplets(table, label_count, options.index_base)
    if (
        options.layout is None
        and not has_size_line
        and inference.is_triplet_table(table, label_count)
    ):
        inference.require_declared_triplets(table, label_count)
        return _read_triplets(table, label_count, None)
    if options.header is None:
        inference.reject_ambiguous_header(table, label_count)
    if options.label_columns is None:
        _reject_invalid_leading_cells(table, label_count, options)
        inference.reject_ambiguous_labels(table, label_count)
    return _read_dense(table, label_count, options.totals)


def _infer_decimal(source: Source, text: str, layout: Layout) -> str:
    decimal, ambiguous = detect_decimal(text, layout)
    if ambiguous:
        raise source.make_error(
            f"{quote_text(ambiguous[1])} may have a decimal mark or a thousands separator; say "
            "which mark is decimal with --decimal, and write numbers with no thousands separators",
            text.count("\n", 0, ambiguous.start(1)) + 1,
        )
    return decimal or "."


def _reject_short_first_row(table: Table) -> None:
    """Add --header to the error for a first row of another length: R omits the corner cell."""
    try:
        next(table.iterate_rows())
    except InputError as error:
        raise InputError(f"{error}; give --header if this row holds column names") from None


def _reject_invalid_leading_cells(table: Table, label_count: int, options: TableOptions) -> None:
    """Add the applicable flag to the error for a non-number in the first row or column."""
    is_invalid = np.isnan(table.sample_values[:, label_count:])
    try:
        if options.header is None and not table.layout.header and is_invalid[:1].any():
            advice = "--header if this row holds column names"
            table.parse_columns(table.sample_rows[:1], slice(label_count, None))
        is_key = is_invalid[:, :1].any() and inference.is_label_name(table.names[label_count])
        if is_key or 2 * is_invalid[:, :1].sum() >= len(is_invalid):
            advice = f"--label-columns {label_count + 1} if this column holds row labels"
            table.parse_columns(table.sample_rows, slice(label_count, label_count + 1))
    except InputError as error:
        raise InputError(f"{error}; give {advice}") from None


def _read_dense(table: Table, label_count: int, totals: str | None) -> NamedMatrix:
    blocks, lines, labels = [], [], []
    for rows in table.iterate_batches():
        blocks.append(sp.csr_array(table.parse_columns(rows, slice(label_count, None))))
        lines += [line for line, _ in rows]
        labels += [" ".join(fields[:label_count]).strip() for _, fields in rows]
    matrix, names = sp.vstack(blocks, format="csr"), table.names[label_count:]
    notes = [
        f"The numbers in {table.describe_column(column)} were read as row labels."
        for column in range(min(label_count, table.sample_values.shape[1]))
        if not np.isnan(table.sample_values[:, column]).all()
    ]
    total_rows = [] if totals == "keep" else inference.find_total_rows(matrix, labels)
    total_columns = [] if totals == "keep" else inference.find_total_rows(matrix.T, names)
    descriptions = [f"the row {quote_text(labels[i])}" for i in total_rows]
    descriptions += [f"the column {quote_text(names[j])}" for j in total_columns]
    if descriptions and totals is None:
        raise table.source.make_error(
            f"{descriptions[0]} sums the others: give --totals drop, or --totals keep if it is "
            "part of the matrix",
            lines[total_rows[0]] if total_rows else None,
        )
    if descriptions:
        is_row_kept = np.isin(np.arange(len(labels)), total_rows, invert=True)
        is_column_kept = np.isin(np.arange(len(names)), total_columns, invert=True)
        matrix = matrix[is_row_kept][:, is_column_kept]
        names = list(compress(names, is_column_kept))
        notes.append(f"Totals were dropped: {format_inline_list(descriptions)}.")
    return NamedMatrix(matrix, names if table.layout.header else None, tuple(notes))


def _read_triplets(table: Table, label_count: int, index_base: int | None) -> NamedMatrix:
    """Return the matrix of the triplets. Duplicates are summed, and a missing value column is 1."""
    columns = inference.select_triplet_columns(table, label_count)
    if len(columns) not in (2, 3):
        raise table.source.make_error(
            f"--layout triplets takes a row, a column and an optional value, but the table has "
            f"{len(columns)} columns",
            table.layout.first_line,
        )
    labels: dict[int, dict[str, int]] = {k: {} for k in columns[:2] if table.is_text_column(k)}
    batches = [
        [_parse_keys(table, rows, column, labels.get(column), index_base) for column in columns[:2]]
        + [table.parse_columns(rows, slice(k, k + 1)).ravel() for k in columns[2:]]
        for rows in table.iterate_batches()
    ]
    arrays = dict(zip(columns, map(np.concatenate, zip(*batches, strict=True)), strict=True))
    note = "The table was read as (row, column, value) triplets"
    if indices := [arrays[column] for column in columns[:2] if column not in labels]:
        base = _infer_index_base(table, indices) if index_base is None else index_base
        note += f", with indices from {base}"
        for array in indices:
            array -= base
    row_indices, column_indices = (arrays[column].astype(np.int32) for column in columns[:2])
    values = arrays[columns[2]] if columns[2:] else np.ones(len(row_indices))
    shape = int(row_indices.max()) + 1, int(column_indices.max()) + 1
    check_shape(table.source, shape, len(values))
    matrix = assemble_csr(shape, row_indices, column_indices, values)
    return NamedMatrix(matrix, list(labels.get(columns[1], ())) or None, (f"{note}.",))


def _parse_keys(
    table: Table, rows: list[Row], column: int, labels: dict[str, int] | None, base: int | None
) -> Vector:
    """Return the indices in `column`. If given, `labels` numbers the cells and is extended."""
    if labels is not None:
        return np.array([labels.setdefault(row[column], len(labels)) for _, row in rows], float)
    keys = table.parse_columns(rows, slice(column, column + 1)).ravel()
    is_invalid = (keys != np.floor(keys)) | (keys < (base or 0)) | (keys >= MAX_INDEX)
    if is_invalid.any():
        line, fields = rows[is_invalid.argmax()]
        cause = f"is not an integer from {base or 0} to {MAX_INDEX - 1:,}"
        raise table.source.make_error(f"the index {quote_text(fields[column])} {cause}", line)
    return keys


def _infer_index_base(table: Table, indices: list[Vector]) -> int:
    minima = {int(array.min()) for array in indices}
    if 0 not in minima and minima != {1}:
        cause = "the indices may count from 0 or from 1: give --index-base 0 or --index-base 1"
        raise table.source.make_error(cause, table.layout.first_line)
    return min(minima)
