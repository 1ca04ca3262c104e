"""Run each comparison script at a tiny size, since they import private modules."""

import subprocess
import sys
from pathlib import Path

import pytest

COMPARE = Path(__file__).parents[2] / "benchmarks" / "compare"
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the scripts need `resource`")

SMALL_SCALING = "--sizes 60 --speedup-columns 60 --savings-columns 60 --plot plot.png"


@pytest.mark.parametrize(
    ("command", "row"),
    [
        ("bandwidth.py --columns 1e3 --triad-length 1e3 --plot plot.png", "| web | A W z |"),
        ("large.py --shapes scan --sizes 300 --peers pdlp", "| Tomography | 300 |"),
        ("race.py web:100 --peers highs-ipx --results race.json --plot plot.png", "| web | 100 |"),
        (f"scaling.py {SMALL_SCALING}", "| CG with AMG | warm |"),
        ("conflicts.py power:300", "| power:300 | cap |"),
        ("reading.py --entries 1e3", "| pattern | random |"),
        ("reading_models.py --entries 1e3", ".mps"),
        ("regressions.py --rows 5e3", "| 5,000 |"),
    ],
)
def test_script_prints_expected_row(tmp_path, command, row):
    name, *arguments = command.split()
    process = subprocess.run(
        [sys.executable, COMPARE / name, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    assert row in process.stdout
