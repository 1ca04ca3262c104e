import json

import numpy as np
import pytest
from scipy.optimize import linprog


@pytest.fixture
def write_model(tmp_path):
    """Return a function that saves {reaction: (terms, lower, upper)} as COBRA JSON."""

    def write(reactions, objective=None, formulas=None):
        names = sorted({name for terms, _, _ in reactions.values() for name in terms})
        model = {
            "metabolites": [{"id": name, "formula": (formulas or {}).get(name)} for name in names],
            "genes": [],
            "reactions": [
                {"id": name, "metabolites": terms, "lower_bound": lower, "upper_bound": upper}
                | {"objective_coefficient": int(name == objective)}
                for name, (terms, lower, upper) in reactions.items()
            ],
        }
        path = tmp_path / "model.json"
        path.write_text(json.dumps(model))
        return path

    return write


class RandomModel:
    """Reactions "0", "1", ... on metabolites "m0", "m1", ..., with reference results from LPs."""

    def __init__(self, write, seed, metabolites, reactions):
        random = np.random.default_rng(seed)
        self._write, self.S = write, np.zeros((metabolites, reactions))
        for j in range(reactions):
            size = random.choice([1, 2, 3, 4], p=[0.1, 0.5, 0.25, 0.15])
            rows = random.choice(metabolites, size, replace=False)
            signs = (-1.0) ** np.arange(1, size + 1)
            self.S[rows, j] = random.choice([1, 1, 1, 2, 0.5], size) * signs
        self.S = self.S[self.S.any(axis=1)]
        kinds = random.choice(4, reactions, p=[0.45, 0.45, 0.07, 0.03])
        self.bounds = np.array([(-1.0, 1), (0, 1), (-1, 0), (0, 0)])[kinds]

    def save(self):
        return self._write(
            {
                str(j): ({f"m{i}": column[i] for i in np.flatnonzero(column)}, *self.bounds[j])
                for j, column in enumerate(self.S.T)
            }
        )

    @staticmethod
    def get_indices(ids):
        return [int(name.removeprefix("m")) for name in ids]

    @staticmethod
    def solve_lp(S, bounds, cost=None):
        cost = np.zeros(len(bounds)) if cost is None else cost
        return linprog(cost, A_eq=S, b_eq=np.zeros(len(S)), bounds=bounds).x

    def find_directions(self, S, bounds, columns=None):
        """Return the subsets of `columns` that can run forward, and that can run backward."""
        columns = range(len(bounds)) if columns is None else columns
        observed = {1: set(), -1: set()}
        for j in columns:
            for direction, bound in zip((-1, 1), bounds[j], strict=True):
                if bound and j not in observed[direction]:
                    v = self.solve_lp(S, bounds, -direction * np.eye(1, len(bounds), j)[0])
                    for sign, columns_seen in observed.items():
                        columns_seen.update(np.flatnonzero(sign * v > 1e-7).tolist())
        return observed[1] & set(columns), observed[-1] & set(columns)

    def find_active(self, S, bounds, columns=None):
        return set.union(*self.find_directions(S, bounds, columns))

    def extract_submodel(self, rows, columns, default_bounds):
        """Return S[rows], and bounds that are `default_bounds` outside `columns`."""
        bounds = np.tile(default_bounds, (len(self.bounds), 1)).astype(float)
        bounds[columns] = self.bounds[columns]
        return self.S[rows], bounds

    @staticmethod
    def generate_single_deletions(rows, columns):
        yield from (([k for k in rows if k != i], columns) for i in rows)
        yield from ((rows, [k for k in columns if k != j]) for j in columns)


@pytest.fixture
def random_model(write_model):
    return lambda seed, *shape: RandomModel(write_model, seed, *shape)
