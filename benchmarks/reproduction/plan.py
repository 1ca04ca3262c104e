"""The rows of each table, and how many instances a row gets."""

from . import published

MAX_INSTANCE_COUNT, MIN_INSTANCE_COUNT = 100, 10  # instances of a row
MAX_MEAN_SECONDS = 1.0  # a row with slower runs gets the minimum instance count
MAX_ROW_SECONDS = 1800.0  # no further instance is started after this

PAPER = {"cap": 1e10, "shortcuts": False}
MAX_ITERATIONS = 10_000
MAX_UNLIMITED_ITERATIONS = 10_000_000  # steps; the paper's longest mean is 2,300,000
MAX_SINGLE_RESCALINGS = 100  # the paper's limit for single-coordinate rescaling

# Table: the kind of instance, ε, whether steps are limited, and what the cut is tested on.
BASIC = {
    1: ("naive", 0.1, True, "Pz"),
    2: ("naive", 1e-4, True, "Pz"),
    3: ("controlled", 0.1, True, "Pu"),
    4: ("controlled", 1e-4, True, "Pu"),
    5: ("naive", 0.1, False, "Pu"),
    6: ("controlled", 0.1, False, "Pu"),
}

# The rows where the printed pseudocode is furthest from the tables.
INTERPRETATIONS = [
    (1, (100, 200), "von-neumann"),
    (1, (100, 200), "smooth"),
    (5, (100, 200), "smooth"),
    (3, (800, 1000), "smooth"),
    (3, (900, 1000), "smooth"),
]

FULL_ALGORITHM = {
    "controlled": published.CONTROLLED,
    "partition": published.PARTITION,
    "naive": published.NAIVE,
}

SINGLE = {"naive": [(100, 200)], "controlled": [(100, 200)], "partition": [(100,)]}

HIGHS = {kind: [(100, 200), (250, 500)] for kind in ("naive", "controlled")}

VARIANT_SHAPES = {"controlled": [(100, 200)], "partition": [(100,), (200,)]}
_JACOBI = {"preconditioner": "jacobi"}
VARIANTS = {
    "paper, QR": PAPER,
    "shortcuts, QR": {"shortcuts": True},
    "shortcuts, CG": {"projector": "cg", **_JACOBI},
    "shortcuts, LSQR": {"projector": "lsqr", **_JACOBI},
    "Newton, QR": {"method": "newton"},
    "Newton, CG": {"method": "newton", "projector": "cg", **_JACOBI},
}

COORDINATES = [(1000,), (2000,)]
