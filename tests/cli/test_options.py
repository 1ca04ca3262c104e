import json

import pytest

from epra.cli import main


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("plant,1998,1999\np,3,-3\nq,-1,1\n", ["--header"]),
        ("year,a,b\n1998,3,-3\n1999,-1,1\n", ["--label-columns", "1"]),
        ("i,j,v\n1,1,3\n1,2,-3\n2,1,-1\n2,2,1\n", ["--layout", "triplets"]),
        ("i,j,v\n1,1,3\n1,2,-3\n2,1,-1\n2,2,1\n", ["--index-base", "1"]),
        ("k,a,b\np,3,-3\nq,-1,1\nTotal,2,-2\n", ["--totals", "drop"]),
    ],
)
def test_flags_resolve_an_ambiguous_table(tmp_path, capsys, content, flags):
    matrix, answer = tmp_path / "matrix.csv", str(tmp_path / "answer.npz")
    matrix.write_text(content)
    assert main(["solve", str(matrix)]) == 2
    assert main(["solve", str(matrix), "--json", "-o", answer, *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["shape"], result["B"]) == ([2, 2], [0, 1])
    assert main(["verify", str(matrix), answer, *flags]) == 0
