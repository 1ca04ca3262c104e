import sys
from dataclasses import replace

import numpy as np
import pytest

import epra
from epra.cli import main
from epra.io.plot import MAX_MARKERS, draw_result, write_plot

pytest.importorskip("matplotlib")


def test_plot_title_may_contain_math_characters(tmp_path):
    matrix, image = tmp_path / "$a_$.csv", tmp_path / "answer.png"
    matrix.write_text("1,-1\n")
    assert main(["solve", str(matrix), "--plot", str(image)]) == 0
    assert image.read_bytes().startswith(b"\x89PNG")


def test_density_image_counts_every_column(tmp_path):
    n = 50 * MAX_MARKERS
    x = np.geomspace(1e-300, 1e300, n)
    small = epra.solve([[1, -1]])
    result = replace(small, status=epra.Status.STALLED, x=x, s=np.zeros(n), B=np.arange(n))
    figure = draw_result(result, "A")
    assert figure.axes[0].images[0].get_array().sum() == n
    assert "unverified" in figure.get_suptitle()
    write_plot(tmp_path / "answer.svg", result, "A")
    assert (tmp_path / "answer.svg").stat().st_size < 500_000


def test_missing_extra_is_reported_before_reading(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["solve", "absent.mtx", "--plot", str(tmp_path / "answer.png")]) == 2
    assert "'plot' extra" in capsys.readouterr().err
