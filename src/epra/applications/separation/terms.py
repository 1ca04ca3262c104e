"""Builds sparse regressors from the right-hand side of a formula.

Terms are expanded by the rules of R's `?formula`. formulaic encodes the factors and names the
columns, so the names match a model matrix that it builds for the fit.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from formulaic import FactorValues, Formula
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm

from epra.applications.separation import variables
from epra.applications.separation.expression import Evaluator, to_double, wrap_formula_errors
from epra.applications.separation.sources import find_column, has_column
from epra.applications.separation.syntax import COMPARISONS, Node, format_term, parse_expression
from epra.applications.separation.variables import Regressor, RegressorBlock
from epra.arrays import Mask
from epra.errors import InputError
from epra.io.tables.protocol import Columns, Role

Term = tuple[str, ...]  # the names of its variables

_CONDITIONS = (*COMPARISONS, "&", "|", "not")
_INTERACTIONS = ("*", "##", ":", "#", "/", "%in%", "^")


class TermExpander:
    """Expands `text` into `terms`, sorted by degree, `offsets` and `random_terms`."""

    def __init__(self, columns: Columns, text: str, used_names: list[str], intercept: bool) -> None:
        self._columns = columns
        self._unused_names = [name for name in columns.names if name and name not in used_names]
        self._spellings: dict[str, str] = {}  # the first spelling of each column
        self.nodes: dict[str, Node] = {}  # of each variable
        self.offsets: list[Node] = []
        self.random_terms: list[Node] = []
        self.has_intercept = True
        with wrap_formula_errors(text):
            self.terms = sorted(self._expand_node(parse_expression(text), is_added=True), key=len)
        self.has_intercept &= intercept

    def _expand_node(self, node: Node, is_added: bool) -> list[Term]:
        if node.kind in ("+", "-"):
            return self._expand_sum(node, is_added)
        if node.kind in _INTERACTIONS:
            return _deduplicate_terms(self._expand_interaction(node, is_added))
        if node.kind == "name":
            return self._expand_name(node)
        if node.kind == "constant" and node.value in (0, 1):
            self.has_intercept = is_added == (node.value == 1)
        elif node.function == "offset" and len(node.parts) == 2:
            self.offsets.append(node.parts[1])
        elif _is_random(node):
            self.random_terms.append(node)
        elif node.kind == "constant" or (node.kind in _CONDITIONS and not node.is_bracketed):
            raise _make_term_error(node)
        else:
            inner = node.parts[0] if node.kind == "braces" else node
            return [self._add_variable(format_term(inner, self._columns.names), node)]
        return []

    def _expand_sum(self, node: Node, is_added: bool) -> list[Term]:
        """Iterate instead of recursing, since a sum may have thousands of terms."""
        steps = []
        while node.kind in ("+", "-") and len(node.parts) == 2:
            steps.append((node.kind, node.parts[1]))
            node = node.parts[0]
        steps.append((node.kind, node.parts[0]) if node.kind in ("+", "-") else ("+", node))
        terms: dict[frozenset[str], Term] = {}
        for sign, part in reversed(steps):
            for term in self._expand_node(part, is_added == (sign == "+")):
                if sign == "+":
                    terms.setdefault(frozenset(term), term)
                else:
                    terms.pop(frozenset(term), None)
        return list(terms.values())

    def _expand_interaction(self, node: Node, is_added: bool) -> list[Term]:
        first, second = node.parts
        left = self._expand_node(first, is_added)
        if node.kind == "^" and second.kind == "constant":
            if len(left) == 1 or not isinstance(second.value, int) or second.value < 1:
                raise InputError(
                    f"write I({node.text}) for a power: outside I(), ^ crosses terms, and x^2 "
                    "is x itself"
                )
            terms = left
            for _ in range(min(second.value, len(left)) - 1):
                terms = _deduplicate_terms(_multiply_terms(terms, left))
            return terms
        right = self._expand_node(second, is_added)
        if not (left and right):
            raise _make_term_error(node)
        if node.kind in ("*", "##"):
            return [*left, *right, *_multiply_terms(left, right)]
        if node.kind == "/":
            return [*left, *_multiply_terms([sum(left, ())], right)]
        if node.kind == "%in%":
            return _multiply_terms(left, [sum(right, ())])
        return _multiply_terms(left, right)  # also Stata's a#b and fixest's a^b

    def _expand_name(self, node: Node) -> list[Term]:
        name, columns = str(node.value), self._columns
        if node.text == ".":
            return [self._add_column(one) for one in self._unused_names]
        if name in columns.matrices:
            return [self._add_column(one) for one in columns.matrices[name]]
        prefix, _, suffix = name.partition(".")
        if prefix in ("i", "c") and not has_column(columns, name) and has_column(columns, suffix):
            node = parse_expression(f"C({suffix})" if prefix == "i" else suffix)
            return self._expand_node(node, is_added=True)
        return [self._add_column(name)]

    def _add_column(self, name: str) -> Term:
        column = name if self._columns.names.count(name) == 1 else find_column(self._columns, name)
        spelling = self._spellings.setdefault(column, name)
        return self._add_variable(spelling, Node("column", value=column))

    def _add_variable(self, name: str, node: Node) -> Term:
        self.nodes.setdefault(name, node)
        return (name,)


class FormulaTerms:
    """The right-hand side of a formula, evaluated on every row."""

    def __init__(self, columns: Columns, text: str, used_names: list[str], intercept: bool) -> None:
        """A dot in `text` stands for every column that is not in `used_names`."""
        self._columns, self._text, evaluator = columns, text, Evaluator(columns)
        expansion = TermExpander(columns, text, used_names, intercept)
        self.has_intercept, self._terms = expansion.has_intercept, expansion.terms
        nodes = {name: expansion.nodes[name] for term in self._terms for name in term}
        self._bare_names = {name for name, node in nodes.items() if node.kind == "column"}
        self.variables = {name: evaluator.evaluate_node(node) for name, node in nodes.items()}
        self._offsets = {
            f"offset({node.text})": evaluator.evaluate_node(node)
            for node in expansion.offsets
            if any(part.kind == "name" for part in node.iterate_nodes())
        }
        self._required = self.variables | self._offsets
        for node in expansion.random_terms:
            # A mixed model excludes the rows where a variable of a random term is missing.
            slopes, groups = node.parts
            slopes = slopes.parts[0] if slopes.kind == "|" else slopes  # brms's (1 | id | group)
            for part in (slopes, groups):
                for name, leaf in TermExpander(columns, part.text, [], True).nodes.items():
                    role = Role.CATEGORIES if leaf.kind == "column" else Role.VARIABLE
                    self._required[f"{name} in ({node.text})"] = evaluator.evaluate_node(leaf, role)
            columns.notes.append(
                f"the random term ({node.text}) was left out: its effects are shrunk towards 0, so "
                "only the other terms can separate rows"
            )

    def list_missing(self) -> list[tuple[str, Mask]]:
        return [(name, variable.is_missing) for name, variable in self._required.items()]

    def mask_zero_exposures(self) -> dict[str, Mask]:
        """Mark where each offset is log(0). Any other offset has no effect on separation."""
        return {name: self._get_offset(name) == -np.inf for name in self._offsets}

    def describe_undefined_rows(self, is_candidate: Mask) -> list[str]:
        """Return a note on rows where a term such as log(-1) is missing but its columns are not."""
        mask = np.zeros_like(is_candidate)
        for variable in self._required.values():
            if variable.is_missing.any():
                is_complete = pd.DataFrame(variable.sources).notna().all(axis=1).to_numpy()
                mask |= variable.is_missing & is_complete & is_candidate
        return [
            f"the formula has no value in {mask.sum()} of the rows, such as "
            f"{self._columns.format_location(int(row))}; they were excluded"
            for row in np.flatnonzero(mask)[:1]
        ]

    def build_blocks(self, is_used: Mask) -> list[RegressorBlock]:
        for name in self._offsets:
            variables.require_finite(self._columns, name, self._get_offset(name), is_used)
        use_counts = Counter(name for term in self._terms for name in term)
        blocks: dict[Term, RegressorBlock] = {}
        for name in self._bare_names:  # a numeric column that is only a main effect is not copied
            values = self.variables[name].values[None]
            is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
            if is_plain and use_counts[name] == 1 and (name,) in self._terms:
                blocks[name,] = variables.build_block([name], values.to_numpy()[:, np.newaxis])
        if others := [term for term in self._terms if term not in blocks]:
            with wrap_formula_errors(self._text):
                blocks |= self._encode_terms(others, is_used)
        return [blocks[term] for term in self._terms]

    def _get_offset(self, name: str) -> np.ndarray:
        with wrap_formula_errors(name):
            return np.asarray(to_double(self._offsets[name].column), float)

    def _encode_terms(self, terms: list[Term], is_used: Mask) -> dict[Term, RegressorBlock]:
        names = dict.fromkeys(name for term in terms for name in term)
        coded = {term: _make_formulaic_term(term, "lookup") for term in terms}
        constant = [_make_formulaic_term(("1",), "literal")] if self.has_intercept else []
        matrix = Formula([*constant, *coded.values()]).get_model_matrix(
            pd.DataFrame(index=range(np.count_nonzero(is_used))),
            context={name: self._select_rows(name, is_used) for name in names},
            output="sparse",
            na_action="ignore",
        )
        values, spec = sp.csc_array(matrix.__wrapped__, dtype=float), matrix.model_spec
        values.sum_duplicates()
        rows = np.flatnonzero(is_used).astype(values.indices.dtype)[values.indices]
        values = sp.csc_array((values.data, rows, values.indptr), (len(is_used), values.shape[1]))
        blocks, labels, indices = {}, spec.column_names, spec.term_indices
        for term in terms:
            regressors = self._list_regressors(term, [labels[k] for k in indices[coded[term]]])
            blocks[term] = RegressorBlock(regressors, values[:, indices[coded[term]]])
        return blocks

    def _list_regressors(self, term: Term, labels: list[str]) -> list[Regressor]:
        sources: dict[str, pd.Series] = {}
        for name in term:
            sources |= self.variables[name].sources
            if self._is_condition(name):
                labels = [label.replace(f"{name}[T.True]", name) for label in labels]
        rounded = tuple(k for k, column in sources.items() if variables.is_single_precision(column))
        return [Regressor(label, sources, rounded) for label in labels]

    def _is_condition(self, name: str) -> bool:
        """R encodes a condition as a factor: x:I(z > 0) without x has two slopes."""
        variable = self.variables[name]
        is_logical = variable.column is not None and variable.column.dtype.kind == "b"
        return is_logical and variable.metadata is None and name not in self._bare_names

    def _select_rows(self, name: str, is_used: Mask) -> Any:
        """Return the variable `name` in the used rows: doubles, or a factor with no empty level."""
        variable, parts = self.variables[name], {}
        for key, values in variable.values.items():
            if self._is_condition(name):
                codes = values[is_used].to_numpy(np.int8)
                parts[key] = pd.Series(pd.Categorical.from_codes(codes, [False, True]))
            elif variable.has_contrasts or values.dtype.kind == "O":
                parts[key] = _drop_unused_levels(values[is_used], variable.sources.values())
            else:
                numbers = to_double(values).to_numpy()
                variables.require_finite(self._columns, name, numbers, is_used)
                parts[key] = pd.Series(numbers[is_used])
        result = parts.get(None, parts)
        return result if variable.metadata is None else FactorValues(result, variable.metadata)


def _make_formulaic_term(term: Term, eval_method: str) -> FormulaicTerm:
    return FormulaicTerm([Factor(name, eval_method=eval_method) for name in term])


def _make_term_error(node: Node) -> InputError:
    if node.kind in _CONDITIONS:
        return InputError(
            f"in {node.text!r}, put each condition inside I(), as in x + I(age > 30): "
            "without the brackets, R would take the terms beside it into the condition"
        )
    return InputError(f"{node.text!r} is no term: put arithmetic inside I(), as in I(x / 100)")


def _is_random(node: Node) -> bool:
    """Return whether `node` is lme4's (1 + x | group), unlike (age < 18 | age > 65)."""
    is_bar = node.kind == "|" and node.is_bracketed
    return is_bar and not any(part.kind in (*COMPARISONS, "&", "not") for part in node.parts)


def _multiply_terms(left: list[Term], right: list[Term]) -> list[Term]:
    return [tuple(dict.fromkeys(one + other)) for one, other in product(left, right)]


def _deduplicate_terms(terms: list[Term]) -> list[Term]:
    result: dict[frozenset[str], Term] = {}
    for term in terms:
        result.setdefault(frozenset(term), term)
    return list(result.values())


def _drop_unused_levels(values: pd.Series, sources: Iterable[pd.Series]) -> pd.Series:
    """Integral levels of integer `sources` become integers: C(year // 10) has the level 200."""
    factor = values.astype("category").cat.remove_unused_categories().reset_index(drop=True)
    levels, is_integer = factor.cat.categories, all(one.dtype.kind in "biu" for one in sources)
    if is_integer and levels.dtype.kind == "f" and all((levels % 1 == 0) & (abs(levels) < 2**53)):
        return factor.cat.rename_categories(levels.astype(np.int64))
    return factor
