from dataclasses import replace

import pytest


@pytest.fixture
def set_parameters(monkeypatch):
    """Return a function that overrides fields of a module's parameter record."""

    def override(module, name="PARAMETERS", **values):
        monkeypatch.setattr(module, name, replace(getattr(module, name), **values))

    return override
