"""Seeded test problems whose answers are known without solving them. See docs/instances.md."""

from epra.instances.applications import (
    Regression,
    factory,
    freight,
    heat,
    logit,
    masonry,
    pagerank,
    power,
    scan,
    tables,
    traffic,
    words,
    workers,
)
from epra.instances.dense import controlled, log_delta, naive, partition, wendel
from epra.instances.graphs import lattice, panel, streets, web
from epra.instances.planting import planted, sparse_controlled, sparse_partition, staircase, thin
from epra.instances.records import Instance, System

__all__ = [
    "Instance",
    "Regression",
    "System",
    "controlled",
    "factory",
    "freight",
    "heat",
    "lattice",
    "log_delta",
    "logit",
    "masonry",
    "naive",
    "pagerank",
    "panel",
    "partition",
    "planted",
    "power",
    "scan",
    "sparse_controlled",
    "sparse_partition",
    "staircase",
    "streets",
    "tables",
    "thin",
    "traffic",
    "web",
    "wendel",
    "words",
    "workers",
]
