"""Restores the linear identities that rounding to single precision has perturbed.

If a combination separates except for rounding error, the weights that prove its rows unseparated
are about as small as that error, so it is nearly a null vector of the weighted design. Where such
a combination is 0 within rounding error, one of its regressors is recomputed from the others.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.applications.separation.design import Design, build_multinomial_cone
from epra.applications.separation.diagnosis import null_space
from epra.applications.separation.diagnosis.parameters import PARAMETERS
from epra.arrays import Indices, Mask, Vector
from epra.result import Result
from epra.solver.context import Context
from epra.validation import as_matrix


class Correction(NamedTuple):
    design: Design  # within rounding error of the stored one
    regressors: Indices  # the rounded ones that take part in an identity
    is_significant: bool  # whether each identity holds in more rows than chance explains


def restore_identities(
    design: Design, result: Result, rounded: Indices, context: Context
) -> Correction | None:
    """Return None unless an identity of the `rounded` regressors may hide separation."""
    rows, size = design.get_rows(rounded).ravel(), design.term_count
    vectors, scales = _find_near_null_vectors(design, result, rows, context)
    form = null_space.compute_echelon_form(vectors[rows], PARAMETERS.min_participation)
    vectors, new_rows = vectors @ form.transform, {}
    observations, is_suspect, is_significant = design.get_observations(result.B), False, True
    for pivot, vector in zip(rows[form.pivots], vectors.T, strict=True):
        equation, term = divmod(pivot, size)
        block = slice(equation * size, (equation + 1) * size)
        y, s, is_zero = _denoise_identity(design, rounded, vector[block], scales[block])
        is_suspect |= bool(s[is_zero].any() and not is_zero[observations].all())
        excess = np.count_nonzero(is_zero) - np.count_nonzero(y) - PARAMETERS.min_excess_count
        is_significant &= bool(excess >= PARAMETERS.min_excess_fraction * len(s))
        others = np.where(np.arange(size) == term, 0.0, y / -y[term]) @ design.terms
        new_rows[term] = np.where(is_zero, others, design.terms[[term]].toarray().ravel())
    if not is_suspect:
        return None
    order = np.arange(size)
    order[list(new_rows)] = size + np.arange(len(new_rows))
    A = terms = sp.vstack([design.terms, sp.csr_array([*new_rows.values()])], format="csr")[order]
    if design.alternatives is not None:
        A = build_multinomial_cone(terms, design.choices, design.equation_count + 1)[0]
    rows = rows[np.abs(vectors[rows]).max(axis=1) > PARAMETERS.min_participation]
    return Correction(replace(design, A=A, terms=terms), np.unique(rows % size), is_significant)


def _denoise_identity(
    design: Design, rounded: Indices, vector: Vector, scales: Vector
) -> tuple[Vector, Vector, Mask]:
    """Return y = vector * scales, s = y @ terms, and where s is 0 within rounding error.

    Negligible coefficients would count as infinite, so they are 0 unless the identity needs them.
    """
    noise, constant = PARAMETERS.coefficient_noise, design.constant
    sparse = np.where(np.abs(vector) > noise, vector * scales, 0.0)
    shift = design.origins @ sparse[: len(design.origins)]
    if constant is not None and abs(sparse[constant] - shift) <= noise * abs(shift):
        sparse[constant] = shift  # the intercept of the unshifted regressors is 0
    candidates = []
    for y in (sparse, vector * scales):
        s, sizes = y @ design.terms, np.abs(y[rounded]) @ abs(design.terms[rounded])
        candidates.append((y, s, np.abs(s) <= PARAMETERS.single_tolerance * (sizes + sizes.mean())))
    return max(candidates, key=lambda candidate: np.count_nonzero(candidate[2]))


def _find_near_null_vectors(
    design: Design, result: Result, rounded: Indices, context: Context
) -> tuple[np.ndarray, Vector]:
    """Return them as columns, for the weighted design with unit rows; and the rows' scales."""
    A, weights = design.A, np.abs(result.x) / np.abs(result.x).max()
    if design.free.any():  # the weight of a free column may be 0 by chance
        weights[design.free] = np.sqrt(np.square(weights[design.free]).mean())
    if null_space.is_svd_affordable(A, A.shape[0]):
        sketch = (A @ null_space.build_sketch(weights, A.shape[0])).toarray()
        scales = null_space.compute_row_scales(sketch)
        sketch, basis = sketch * scales[:, np.newaxis], np.eye(len(scales))
    else:
        A = null_space.select_columns(A, weights > 0) @ sp.diags_array(weights[weights > 0])
        A, scales = null_space.normalize_rows(A)
        basis = _partial_out_others(A, rounded, context)
        weights = np.ones(A.shape[1]) / np.sqrt(PARAMETERS.hash_count)
        embedding = null_space.build_sketch(weights, len(rounded))
        sketch = np.array([(y @ A) @ embedding for y in basis.T])
    (sigma, vectors), (low, high) = null_space.compute_left_svd(sketch), PARAMETERS.near_null_range
    return basis @ vectors[:, (low < sigma) & (sigma < high)], scales


def _partial_out_others(A: sp.csr_array, rounded: Indices, context: Context) -> np.ndarray:
    """Return a y for each `rounded` row, with y @ A its residual on the rows that are not."""
    others = np.setdiff1d(np.flatnonzero(np.diff(A.indptr)), rounded)
    basis, reduction = np.zeros((A.shape[0], len(rounded))), PARAMETERS.residual_reduction
    basis[rounded, np.arange(len(rounded))] = 1.0
    if len(others):
        projector = context.make_projector_factory(as_matrix(A[others])).create_projector()
        projector.set_weights(np.ones(A.shape[1]))
        for column, row in enumerate(rounded):
            values = A[[row]].toarray().ravel()
            basis[others, column] = -projector.project(values, reduction=reduction).y
    return basis
