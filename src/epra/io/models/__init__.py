"""Reads and writes optimization models."""

import os

from epra.io.models.model import Model
from epra.io.models.packages import convert_package_model, is_foreign_object
from epra.io.models.reader import ProgressCallback, parse_model
from epra.io.models.writer import is_model_path, write_model
from epra.io.source import read_source
from epra.storage import PathLike

__all__ = [
    "Model",
    "convert_to_model",
    "is_model",
    "is_model_path",
    "parse_model",
    "read_model",
    "write_model",
]


def is_model(value: object) -> bool:
    """Return whether `value` is a path or a model, not an array. It may still be unsupported."""
    return isinstance(value, str | os.PathLike | Model) or is_foreign_object(value)


def convert_to_model(value: object) -> Model:
    """Return the `Model` for a path, a modeling package's model or a `Model`."""
    if isinstance(value, Model):
        return value
    return (
        read_model(value) if isinstance(value, str | os.PathLike) else convert_package_model(value)
    )


def read_model(path: PathLike, progress: ProgressCallback | None = None) -> Model:
    """Read the MPS or LP file at `path`, or standard input for "-"."""
    return parse_model(read_source(path), progress)
