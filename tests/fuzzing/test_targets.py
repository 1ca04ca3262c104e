import runpy
from pathlib import Path

import pytest

TARGETS = runpy.run_path(str(Path(__file__).with_name("targets.py")))["TARGETS"]


@pytest.mark.parametrize("name", TARGETS)
def test_seed_corpus_is_valid(tmp_path, name):
    check_target, samples = TARGETS[name]
    for sample in samples:
        (tmp_path / "input").write_bytes(sample)
        check_target(tmp_path / "input")
