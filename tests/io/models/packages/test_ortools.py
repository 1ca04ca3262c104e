"""Runs check_ortools.py in a subprocess: OR-Tools and highspy load conflicting copies of HiGHS."""

import subprocess
import sys
from pathlib import Path

import pytest


# OR-Tools 10.0.0rc1 raises ImportError if one process imports both pywraplp and model_builder.
@pytest.mark.parametrize("selection", ["pywraplp", "not pywraplp"])
def test_ortools_checks_pass_in_subprocess(selection):
    checks = Path(__file__).with_name("check_ortools.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", checks]
    process = subprocess.run([*command, "-k", selection], capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
