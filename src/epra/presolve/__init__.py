"""Equilibration, presolve and decomposition, and their inverses for a solution."""
