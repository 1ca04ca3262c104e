"""R's files. Those in samples/ were written by R 4.5 from samples/make.R."""

import lzma
import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata

import epra
from epra import InputError
from epra.io import source as limits
from epra.io.tables import TextOptions, read_table
from epra.io.tables.protocol import Role

SAMPLES = Path(__file__).parent / "samples"
COLUMNS = SAMPLES / "columns.rds"
FRAME = pd.DataFrame({"y": pd.array([0, None, 2], "Int32"), "g": pd.Categorical(["b", "a", None])})


@pytest.mark.parametrize("compression", ["gzip", "xz", None])
@pytest.mark.parametrize("suffix", ["rds", "rda"])
def test_data_frame_keeps_its_factors_and_missing_values(tmp_path, suffix, compression):
    content = FRAME if suffix == "rds" else {"other": np.ones(2), "frame": FRAME}
    getattr(rdata, f"write_{suffix}")(tmp_path / "t", content, compression=compression)
    table = read_table(tmp_path / "t")
    assert table.read_column("y", Role.NUMBERS).isna().tolist() == [False, True, False]
    assert table.read_column("g", Role.LABELS).dropna().tolist() == ["b", "a"]
    assert table.to_arrow().to_pydict() == {"y": [0, None, 2], "g": ["b", "a", None]}


@pytest.mark.parametrize("name", ["columns.rds", "columns-ascii.rds", "columns-native.rds"])
def test_every_kind_of_column_keeps_its_rows(name):
    table = read_table(SAMPLES / name)

    def read_values(name):
        return [None if pd.isna(one) else one for one in table.read_column(name, Role.OUTCOME)]

    assert read_values("y") == [0, 0, 2, 1, None, 3]
    assert read_values("series") == read_values("inner.u") == [1, 1, 0, 0, 0, 0]
    assert read_values("scaled") == pytest.approx(np.array([2, 2, -1, -1, -1, -1]) / np.sqrt(2.4))
    assert read_values("pair.alive") == [2, 3, 1, 1, 2, 2]
    assert read_values("powers.2") == [1, 4, 9, 16, 25, 36]
    assert read_values("day")[2:4] == [pd.Timestamp("2021-03-31"), None]
    assert read_values("moment")[5] == pd.Timestamp("2021-03-01 12:00:05")
    assert read_values("wait") == [1, 2, 3, None, 5, 6]
    assert read_values("flag") == [True, False, None, True, True, False]
    assert read_values("town") == ["Genève", "Genève", "NA", None, "", "a b?\\"]
    assert read_values("grade")[:3] == ["low", "high", "<NA>"]
    assert read_values("count") == read_values("sorted") == [1, 2, 3, 4, 5, 6]
    assert read_values("code") == ["7", "8", None, "7", "8", "7"]
    with pytest.raises(InputError, match="'lists' is a list"):
        read_values("lists")


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ({"formula": "y ~ series"}, ["series"]),
        ({"formula": "y ~ scaled"}, ["scaled"]),
        ({"formula": "y ~ inner"}, ["inner.u", "inner.v"]),
        ({"y": "y", "x": "inner"}, ["inner.u", "inner.v"]),
        ({"formula": "pair ~ series"}, ["series"]),
    ],
)
def test_time_series_and_matrices_are_columns_of_a_model(model, names):
    result = epra.separation(COLUMNS, **model)
    assert (result.separated.tolist(), list(result.coefficients)) == ([0, 1], names)


def test_outcome_of_two_columns_is_binomial():
    assert epra.separation(COLUMNS, formula="pair ~ 1").family == "binomial"
    with pytest.raises(InputError, match="trials are for a binomial outcome"):
        epra.separation(COLUMNS, formula="pair ~ 1", family="poisson")


def test_matrix_with_named_columns_is_a_table():
    assert epra.separation(SAMPLES / "series.rds", formula="y ~ x").separated.tolist() == [0, 1]


def test_frame_is_found_among_other_objects_and_not_inside_a_fit():
    result = epra.separation(SAMPLES / "workspace.RData", formula="y ~ rare")
    assert result.separated.tolist() == [0]
    assert result.notes == ("the data frame 'visits' was read; pass --sheet for another",)


def test_frames_in_a_list_require_the_sheet_option():
    with pytest.raises(InputError, match="there are 'old', 'new'"):
        read_table(SAMPLES / "frames.rds", TextOptions(known_name="y"))
    assert epra.separation(SAMPLES / "frames.rds", y="y", sheet="new").rows == 2


def test_truncated_file_or_file_without_a_table_is_rejected(tmp_path):
    path = tmp_path / "t.rds"
    rdata.write_rds(path, np.ones(2), compression=None)
    with pytest.raises(InputError, match="holds no data frame"):
        read_table(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged or truncated"):
        read_table(path)


@pytest.mark.parametrize("name", ["columns-native.rds", "workspace.RData"])
def test_damaged_file_is_read_or_rejected(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "fits_in_memory", lambda size: size < 64 * limits.MIB)
    original, generator, read_count = (SAMPLES / name).read_bytes(), random.Random(0), 0
    original = lzma.decompress(original) if name == "workspace.RData" else original
    for _ in range(60):
        content = bytearray(original)
        content[generator.randrange(min(len(original), 5000))] = generator.randrange(256)
        (tmp_path / "t").write_bytes(content)
        with suppress(InputError):
            table = read_table(tmp_path / "t")
            read_count += len(table.read_column(table.names[0], Role.OUTCOME)) > 0
    assert 0 < read_count < 60
