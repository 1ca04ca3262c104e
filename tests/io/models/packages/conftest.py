import pytest

from epra.io.models import convert_to_model


@pytest.fixture
def describe_model():
    """Return a function that gives ({row: (lower, terms, upper)}, {variable: (lower, upper)})."""

    def describe(source):
        system = convert_to_model(source).system
        names, bounds = list(system.names), system.bounds.tolist()
        assert names == [system.names[k] for k in range(len(names))]
        variables = names[system.row_count :]
        rows = {
            name: (lower, {v: a for v, a in zip(variables, row, strict=True) if a}, upper)
            for name, row, (lower, upper) in zip(names, system.A.toarray(), bounds, strict=False)
        }
        return rows, dict(zip(variables, map(tuple, bounds[system.row_count :]), strict=True))

    return describe


@pytest.fixture
def get_iis():
    def collect_bounds(answer):
        assert answer.feasible is False
        return {(bound.name, bound.side) for bound in answer.proof}

    return collect_bounds
