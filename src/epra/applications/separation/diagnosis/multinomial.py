"""The estimable subset of a separated multinomial model.

A separated observation excludes some categories, and may still discriminate among the others. But
an estimator offers every category to every observation. So the subset is a set of categories, with
the observations that chose one and exclude none. It may be separated in turn, so it is solved too.
"""

from collections.abc import Iterator

import numpy as np

from epra.applications.separation.design import Design, build_multinomial_cone
from epra.applications.separation.diagnosis.parameters import PARAMETERS
from epra.arrays import Indices, Mask
from epra.solver.context import Context


def find_estimable_rows(design: Design, in_n: Mask, context: Context) -> Mask:
    """Mark observations that have no separation in a model of their own categories."""
    assert design.alternatives is not None
    kept, terms = np.zeros(len(design.sign), bool), design.terms.tocsc()
    stack = list(map(np.flatnonzero, _list_subsets(design.choices, design.alternatives, in_n)))
    for _ in range(PARAMETERS.max_subset_solves):
        if not stack:
            break
        rows = stack.pop()
        categories, choices = np.unique(design.choices[rows], return_inverse=True)
        A, alternatives = build_multinomial_cone(terms[:, rows].tocsr(), choices, len(categories))
        result = context.solve_subproblem(A, np.zeros(A.shape[1], bool))
        if result.is_guess:
            continue
        if not len(result.N):
            kept[rows] = True
            break
        stack += [rows[mask] for mask in _list_subsets(choices, alternatives, result.s > 0)]
    return kept


def _list_subsets(choices: Indices, alternatives: Indices, in_n: Mask) -> list[Mask]:
    """Return masks of observations, in ascending order of their number of comparisons."""
    is_possible = np.ones((len(choices), alternatives.shape[1] + 1), bool)
    np.put_along_axis(is_possible, alternatives, ~in_n.reshape(alternatives.shape), axis=1)
    subsets = {}
    for categories in _generate_category_sets(choices, is_possible):
        mask = np.isin(choices, categories) & is_possible[:, categories].all(axis=1)
        if (size := len(np.unique(choices[mask]))) > 1:
            subsets[mask.tobytes()] = (np.count_nonzero(mask) * (size - 1), size), mask
    return [mask for _, mask in sorted(subsets.values(), key=lambda pair: pair[0])]


def _generate_category_sets(choices: Indices, is_possible: Mask) -> Iterator[Indices]:
    """Yield the most frequent sets of possible categories, then the most often compared pairs."""
    sets, counts = np.unique(is_possible, axis=0, return_counts=True)
    limit = PARAMETERS.max_category_sets
    for index in np.argsort(-counts * (sets.sum(axis=1) - 1), kind="stable")[:limit]:
        yield np.flatnonzero(sets[index])
    comparisons = np.zeros((is_possible.shape[1],) * 2)
    np.add.at(comparisons, choices, is_possible)
    mutual = np.triu(np.minimum(comparisons, comparisons.T), 1)
    for index in np.argsort(-mutual, axis=None, kind="stable")[:limit]:
        yield np.array(np.unravel_index(index, mutual.shape))
