import json
import re
import shlex
from pathlib import Path

from epra.cli import main

ROOT = Path(__file__).parents[2]
PATHWAY = str(ROOT / "examples" / "pathway.json")


def test_manual_matches_command_output(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    manual = (ROOT / "docs/guide/metabolic.md").read_text(encoding="utf-8")
    examples = re.findall(r"^\$ epra (.*)\n([^`]*)```", manual, re.MULTILINE)
    assert len(examples) == 2
    for command, expected in examples:
        assert main(shlex.split(command)) == 0
        printed = capsys.readouterr().out
        assert printed.split(" (")[0] == expected.split(" (")[0]
        assert printed.splitlines()[1:] == expected.splitlines()[1:]


def test_json_lists_blocked_and_unconserved(capsys):
    assert main(["metabolic", PATHWAY, "--json", "--no-directions", "--exclude", "FLIP"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["status"] == "solved"
    assert answer["blocked"] == ["EX_salt", "SPLIT2", "DYE", "FLIP", "DM_pigment"]
    assert answer["unconserved"] == ["spark_c"]
    assert "FLIP" in answer["not_internal"]
    assert answer["blocked_forward"] is None


def test_each_flag_has_json_key(capsys, tmp_path):
    flags = [
        "--unbalanced",
        "--loops",
        "--producible",
        "--why",
        "FLIP",
        "--massless",
        "left_c",
        "right_c",
    ]
    assert main(["metabolic", PATHWAY, "--json", "-o", str(tmp_path / "m.xml.gz"), *flags]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["unbalanced"], answer["loops"], answer["energy_cycles"]) == (["SPLIT2"], [], {})
    assert answer["why"]["FLIP"]["metabolites"] == ["left_c"]
    assert "salt_e" in answer["unproducible"] and "spark_c" in answer["unconsumable"]
    assert answer["conflict"]["reactions"] == ["EX_salt", "DYE"]
    assert set(answer["statuses"].values()) == {"solved"}
    assert main(["metabolic", str(tmp_path / "m.xml.gz")]) == 0
    assert "blocked reactions: none" in capsys.readouterr().out


def test_unproved_result_is_marked_and_exits_1(capsys):
    assert main(["metabolic", PATHWAY, "--time-limit", "0", "--no-presolve"]) == 1
    assert "a guess" in capsys.readouterr().out


def test_bad_input_exits_with_2(capsys):
    assert main(["metabolic", PATHWAY, "--exclude", "SPLAT"]) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "did you mean 'SPLIT'" in printed.err
