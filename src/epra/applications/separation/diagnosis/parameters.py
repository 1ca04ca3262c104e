"""The tuned constants of the diagnosis."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DiagnosisParameters:
    # The work limit of each search is min_work + work_per_nonzero * A.nnz.
    min_work: float = 4e6
    work_per_nonzero: float = 2
    max_full_cone_size: int = 30_000  # A.nnz * dimension, up to which the cone is not reduced
    trial_divisor: int = 16  # observations per observation in the trial subset
    min_trial_size: int = 1000

    max_svd_rows: int = 300  # a dense SVD of this size takes a few hundredths of a second
    max_dense_svd_rows: int = 2000  # the same limit for a matrix of at least `min_density`
    min_density: float = 0.1
    hash_count: int = 3  # with `extra_buckets`, enough that a sketch loses no rank
    extra_buckets: int = 100
    svd_noise_range: tuple[float, float] = (1e-10, 1e-5)  # clips an SVD's own error estimate
    sample_noise: float = 1e-7  # smaller entries of a sampled null vector count as 0
    sample_tolerance: float = 1e-14  # the RMS residual of a sampled null vector
    stalled_sample_tolerance: float = 1e-12
    min_reduction: float = 1e-7  # of the residual, in one projection
    max_projections: int = 12
    max_samples: int = 2000
    max_sampled_entries: int = 50_000_000
    pivot_threshold: float = 1e-3  # relative to the best pivot; the last such row is taken

    # Each direction of the effects costs a projection. These counts cost about one full solve.
    max_iterative_directions: int = 8
    max_direct_directions: int = 64
    max_direction_entries: int = 30_000_000
    denominator: int = 5040  # the directions are mostly simple fractions, which are made exact
    initial_columns: int = 500  # a ColumnSample starts with these, and `columns_per_row` more
    columns_per_row: int = 4
    initial_group_fraction: float = 1 / 8  # of the functions whose signs are tested together

    max_layers: int = 20  # a longer chain of separated groups is left to a solve
    max_combinations: int = 8  # one more then covers all remaining rows
    cancellation_tolerance: float = 1e-7  # a sum below this fraction of its terms counts as 0
    # Relative to the smallest s: effects above each threshold are tried alone, in this order.
    sparsify_thresholds: tuple[float, ...] = (0.1, 1e-3)
    sparsify_noise: float = 1e-9
    max_sparsify_entries: int = 300_000  # such a solve takes a fraction of a second
    max_category_sets: int = 8  # the most frequent sets of a multinomial model, and as many pairs
    max_subset_solves: int = 100  # the first subset usually succeeds, but the search can branch

    near_null_range: tuple[float, float] = (1e-12, 1e-5)  # singular values that rounding explains
    single_tolerance: float = 16 * 2.0**-24  # a few roundings, and the error of the null vector
    min_participation: float = 1e-3  # the relative coefficient from which a column is named
    coefficient_noise: float = 1e-5  # a relatively smaller coefficient of an identity may be 0
    # An identity is no coincidence if its rows outnumber its terms by count + fraction * rows.
    min_excess_count: int = 3
    min_excess_fraction: float = 1e-4
    residual_reduction: float = 1e-10


PARAMETERS = DiagnosisParameters()
