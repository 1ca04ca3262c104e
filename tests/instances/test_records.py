import pytest

from epra import InputError, instances

SIZED_BY_N = [
    "partition",
    "sparse_partition",
    "streets",
    "lattice",
    "web",
    "panel",
    "planted",
    "staircase",
    "thin",
]
SIZES = {
    **dict.fromkeys(["naive", "controlled", "sparse_controlled"], (30, 100)),
    **dict.fromkeys(SIZED_BY_N, (100,)),
}


@pytest.mark.parametrize("kind", SIZES)
def test_seed_determines_the_matrix(kind):
    first, again, other = (
        getattr(instances, kind)(*SIZES[kind], seed=seed).A.toarray().tolist() for seed in (1, 1, 2)
    )
    assert first == again != other


def test_size_may_be_an_integral_float():
    assert instances.web(1e3).A.shape == (333, 1000)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("web", {"n": 10.5}, "n must be an integer"),
        ("web", {"n": "100"}, "n must be an integer"),
        ("web", {"n": 100, "seed": -1}, "seed must be at least 0"),
        ("web", {"n": 100, "seed": None}, "seed must be an integer"),
        ("streets", {"n": 1e12}, "n must be at most"),
        ("panel", {"n": 5}, "n must be at least 20"),
        ("controlled", {"m": 5, "n": 5}, "fewer rows than columns"),
        ("controlled", {"m": 2, "n": 5, "small": 0}, "small must be between"),
        ("naive", {"m": 1e5, "n": 1e6}, "use a sparse family"),
        ("partition", {"n": 1e6}, "use a sparse family"),
    ],
)
def test_invalid_argument_error_names_it(kind, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(instances, kind)(**arguments)


def test_generator_docstring_lists_its_parameters():
    assert "seed : int, default 0\n" in instances.heat.__doc__
    assert "Returns\n-------\nSystem\n" in instances.heat.__doc__
