"""Projections onto rescaled subspaces: linear solvers, preconditioners and their selection."""

from epra.linalg.strategies import CpuStrategySelector

__all__ = ["CpuStrategySelector"]
