import io
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import epra
from epra import instances
from epra.cli import main
from epra.io.models import reader
from epra.progress import ProgressDisplay, print_line

EXAMPLES = Path(__file__).parents[1] / "examples"
# For each function: its call, and a phase that it must show.
CALLS = {
    "solve": (lambda **options: epra.solve(instances.planted(60).A, **options), "presolve"),
    "feasible": (lambda **options: epra.feasible([[1], [-1]], [1, -2], **options), "IIS"),
    "separation": (lambda **o: epra.separation(y=[0, 0, 1, 2], x=[1, 2, 0, 0], **o), "presolve"),
    "metabolic": (lambda **o: epra.metabolic(EXAMPLES / "pathway.json", **o), "conservation"),
}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def set_stderr(monkeypatch):
    def set_stream(stream):
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    return set_stream


def show_three_iterations():
    with closing(ProgressDisplay("solving")) as display:
        for number, note in enumerate(["", "factor: CG stalled", ""], start=1):
            display.show_iteration(
                epra.Round(number, number, 8 // number, 0.1, 0, 2, 7, "factor", note)
            )


def list_visible_lines(text):
    return [line.rpartition("\r")[2] for line in text.split("\n")]


def test_terminal_keeps_only_strategy_changes(set_stderr):
    terminal = set_stderr(Terminal())
    show_three_iterations()
    assert "solving   0%|" in terminal.getvalue() and "round 1, 8 undecided" in terminal.getvalue()
    assert list_visible_lines(terminal.getvalue()) == ["round 2: factor: CG stalled", ""]


def test_file_gets_line_per_iteration(set_stderr):
    stream = set_stderr(io.StringIO())
    show_three_iterations()
    assert stream.getvalue().count("\n") == 5 and "\r" not in stream.getvalue()
    assert "round 3 (solving): 3.0 s, 2 undecided" in stream.getvalue()


def test_printed_line_does_not_overlap_bar(set_stderr, monkeypatch):
    terminal = set_stderr(Terminal())
    monkeypatch.setattr(sys, "stdout", terminal)
    with closing(ProgressDisplay("solving")):
        print_line("Infeasible.", sys.stdout)
    assert list_visible_lines(terminal.getvalue()) == ["Infeasible.", ""]


@pytest.mark.parametrize("stream_class", [Terminal, io.StringIO])
@pytest.mark.parametrize("name", CALLS)
def test_progress_option_shows_phases(set_stderr, name, stream_class):
    stream, (call, phase) = set_stderr(stream_class()), CALLS[name]
    assert call().status == "solved" and stream.getvalue() == ""
    assert call(progress=True).status == "solved" and phase in stream.getvalue()


def test_bar_is_cleared_after_exception(set_stderr):
    terminal = set_stderr(Terminal())
    with pytest.raises(ZeroDivisionError):
        CALLS["solve"][0](progress=True, callback=lambda record: 1 / 0)
    assert list_visible_lines(terminal.getvalue())[-1] == ""


def test_progress_must_be_boolean():
    with pytest.raises(epra.InputError, match="progress must be True or False"):
        epra.solve([[1]], progress="yes")


def test_tqdm_is_not_imported_by_default():
    script = "import sys, epra; epra.solve([[1, -1]]); assert 'tqdm' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("stream_class", "flags", "is_shown"),
    [
        (Terminal, [], True),
        (Terminal, ["--no-progress"], False),
        (io.StringIO, [], False),
        (io.StringIO, ["--progress"], True),
    ],
)
def test_command_shows_progress_on_terminal_or_on_request(
    set_stderr, stream_class, flags, is_shown
):
    stream = set_stderr(stream_class())
    assert main(["solve", str(EXAMPLES / "staircase.mtx"), *flags]) == 0
    assert bool(stream.getvalue()) == ("round 1" in stream.getvalue()) == is_shown


def test_reading_model_shows_fraction(set_stderr, monkeypatch, tmp_path):
    monkeypatch.setattr(reader, "CHUNK_BYTES", 50)
    path = tmp_path / "model.lp"
    path.write_text("st\n" + "x + y <= 1\n" * 300 + "end\n")
    stream = set_stderr(io.StringIO())
    assert main(["lp", str(path), "--progress"]) == 0
    lines = [line for line in stream.getvalue().splitlines() if line.endswith("%")]
    assert lines[:10] == [f"reading {percentage}%" for percentage in range(0, 100, 10)]
    terminal = set_stderr(Terminal())
    assert main(["lp", str(path)]) == 0
    reading = terminal.getvalue().partition("solving")[0]
    assert reading.count("\rreading ") > 50 and "\n" not in reading
