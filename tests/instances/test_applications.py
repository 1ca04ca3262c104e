import numpy as np
import pytest

import epra
from epra import instances
from epra.cli import main
from epra.io.models import read_model

MIN_SIZES = {"power": 300, "freight": 300, "heat": 8, "tables": 8, "factory": 2080, "words": 20}
MIN_SIZES |= {"pagerank": 10, "masonry": 300, "scan": 27, "traffic": 1000}


def test_pagerank_point_satisfies_rows_up_to_rounding():
    system = instances.pagerank(500)
    assert system.A @ system.x == pytest.approx(system.row_upper, abs=1e-11)


def test_uncentered_heat_target_is_infeasible():
    system = instances.heat(1000, centred=False)
    assert (system.A @ (system.lower + system.upper) / 2 > system.row_upper).any()
    assert (system.lower < system.x).all() and (system.x < system.upper).all()


@pytest.mark.parametrize("shape", sorted(MIN_SIZES.keys() - {"pagerank"}))
@pytest.mark.parametrize("seed", range(8))
def test_point_satisfies_system_exactly(shape, seed):
    for n in (MIN_SIZES[shape], 5000):
        system = getattr(instances, shape)(n, seed)
        x, values = system.x, system.A @ system.x
        assert (system.row_lower <= values).all() and (values <= system.row_upper).all()
        assert (system.lower <= x).all() and (x <= system.upper).all()
        assert system.A.has_canonical_format and system.A.data.all()
        if system.implicit_equalities == 0:
            assert (system.row_lower < values).all() and (values < system.row_upper).all()
            assert (system.lower < x).all() and (x < system.upper).all()


@pytest.mark.parametrize("shape", MIN_SIZES)
def test_size_and_seed_determine_the_system(shape):
    make = getattr(instances, shape)
    first, again, other = (make(20_000, seed) for seed in (1, 1, 2))
    assert first.A.shape[shape != "words"] == pytest.approx(20_000, rel=0.2)
    assert np.array_equal(first.row_lower, again.row_lower) and (first.A != again.A).nnz == 0
    assert not (
        np.array_equal(first.x, other.x) and np.array_equal(first.row_lower, other.row_lower)
    )
    with pytest.raises(epra.InputError, match=f"n must be at least {MIN_SIZES[shape]}"):
        make(MIN_SIZES[shape] - 1)


@pytest.mark.parametrize("shape", MIN_SIZES)
def test_system_is_reported_feasible(shape):
    system = getattr(instances, shape)(max(MIN_SIZES[shape], 500))
    answer = epra.feasible(system.constraints, system.bounds)
    assert answer.feasible
    assert system.implicit_equalities in (None, len(answer.implicit_equalities))


def test_generate_command_writes_model(tmp_path, capsys):
    path = tmp_path / "power.mps.gz"
    assert main(["generate", "power", "1000", "--seed", "3", "-o", str(path)]) == 0
    assert capsys.readouterr().out.endswith("nonzeros; feasible\n")
    read, generated = read_model(path).system, instances.power(1000, 3).to_linear_system()
    assert (read.A != generated.A).nnz == 0 and np.array_equal(read.bounds, generated.bounds)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["-o", "A.mtx"], "must end in .lp or .mps"),
        (["-o", "a.lp", "--known", "k.npz"], "--known does not apply to heat"),
        (["-o", "a.lp", "--rows", "5"], "--rows does not apply to heat"),
    ],
)
def test_generate_command_rejects_matrix_flags(flags, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["generate", "heat", "100", *flags]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("generate", "counts"),
    [
        (lambda: instances.logit(500, regressors=5), range(1)),
        (lambda: instances.logit(500, regressors=5, separated=7), range(7, 8)),
        (lambda: instances.workers(2000), range(100, 1000)),
        (lambda: instances.workers(2000, far=False), range(100, 1000)),
    ],
)
def test_separation_finds_the_known_rows(generate, counts):
    known = generate()
    answer = epra.separation(y=known.y, x=known.x, fe=known.fe, family=known.family)
    assert np.array_equal(answer.separated, np.flatnonzero(known.separated))
    assert known.separated.sum() in counts


def test_a_fifth_of_the_rows_are_at_another_firm():
    worker, firm, _ = instances.workers(20_000).fe
    assert np.mean(firm != worker // 4) == pytest.approx(0.2, abs=0.01)


def test_logit_with_too_few_rows_is_rejected():
    with pytest.raises(epra.InputError, match="n must be at least 5000"):
        instances.logit(100)
