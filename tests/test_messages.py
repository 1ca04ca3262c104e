import pytest

from epra.cli import main
from epra.messages import format_stall_advice, use_flag_syntax
from epra.settings import Settings


@pytest.mark.parametrize(
    ("settings", "keyword", "flag"),
    [
        ({}, "presolve=False", "--no-presolve"),
        ({"balance": False}, "balance=True", "--balance"),
        ({"method": "smooth"}, "method='auto'", "--method auto"),
        ({"preconditioner": "amg"}, "Try preconditioner='auto',", "Try --preconditioner auto,"),
    ],
)
def test_stall_advice_uses_keyword_or_flag_syntax(settings, keyword, flag):
    with use_flag_syntax():
        assert flag in format_stall_advice(Settings(**settings))
    assert keyword in format_stall_advice(Settings(**settings))


def test_stall_advice_omits_options_already_set():
    assert "presolve" not in format_stall_advice(Settings(presolve=False))


def test_command_messages_use_flag_syntax(tmp_path, capsys):
    (tmp_path / "A.csv").write_text("1,2,-1,-3\n1,-1,2,-1\n")
    assert main(["solve", str(tmp_path / "A.csv"), "--time-limit", "0"]) == 1
    assert "Raise --time-limit." in capsys.readouterr().out
