import datetime
import gzip
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from epra import InputError
from epra.io.tables import read_table
from epra.io.tables.writer import write_with_column

FLAGS = [True, None, False]


def write_flagged(source, name, column="new"):
    write_with_column(read_table(source), source.with_name(name), column, FLAGS)
    return source.with_name(name)


def read_stata_parts(path):
    with pd.read_stata(path, iterator=True) as reader:
        return reader.read(), reader.variable_labels(), reader.data_label, reader.time_stamp


@pytest.mark.parametrize("byteorder", ["<", ">"])
@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_keeps_its_version_types_and_labels(tmp_path, version, byteorder):
    frame = pd.DataFrame(
        {
            "y": np.array([0, np.nan, 2.1], "f4"),
            "sector": pd.Categorical(["steel", "wool", "steel"]),
            "day": pd.to_datetime(["2020-01-01"] * 3),
            "remark": ["</data>", "", "long"],
        }
    )
    path = tmp_path / "in.dta"
    frame.to_stata(
        path,
        version=version,
        byteorder=byteorder,
        variable_labels={"y": "Exports"},
        data_label="Survey",
        convert_dates={"day": "td"},
        convert_strl=["remark"] if version > 114 else None,
    )
    written = write_flagged(path, "out.dta")
    (old, labels, *header), (new, new_labels, *new_header) = map(read_stata_parts, (path, written))
    np.testing.assert_array_equal(new.pop("new"), [1, np.nan, 0])
    pd.testing.assert_frame_equal(new, old)
    assert (new_labels, new_header) == (labels | {"new": ""}, header)
    if version > 114:
        data = written.read_bytes()
        starts = struct.unpack_from(byteorder + "14Q", data, data.index(b"<map>") + 5)
        assert (data[starts[12] :], starts[13]) == (b"</stata_dta>", len(data))


def test_parquet_keeps_its_schema_metadata_and_compression(tmp_path):
    table = pa.table(
        {
            "id": pa.array([2**63 + 1, None, 3], pa.uint64()),
            "tags": [["a"], [], None],
            "day": [datetime.date(1, 1, 1)] * 3,
            "sector": pa.array(["a", "b", "a"]).dictionary_encode(),
        },
        metadata={"source": "survey"},
    )
    pq.write_table(table, tmp_path / "in.parquet", compression="zstd")
    written = pq.ParquetFile(write_flagged(tmp_path / "in.parquet", "out.parquet"))
    assert written.read()["new"].to_pylist() == [1, None, 0]
    before = pq.read_table(tmp_path / "in.parquet")
    assert written.read().drop_columns("new").equals(before, check_metadata=True)
    assert written.metadata.row_group(0).column(0).compression == "ZSTD"


@pytest.fixture
def csv_path(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("y,x,zip,name\n1,0.1,007,=A1\n,2,12,NA\n3,NA,5,b\n")
    return path


def test_codes_stay_text_across_formats(csv_path):
    parquet = write_flagged(csv_path, "out.parquet")
    assert pq.read_table(parquet).to_pydict() == {
        "y": [1, None, 3],
        "x": [0.1, 2, None],
        "zip": ["007", "12", "5"],
        "name": ["=A1", "NA", "b"],
        "new": [1, None, 0],
    }
    stata = write_flagged(parquet, "out.dta", "second")
    assert pd.read_stata(stata)["zip"].tolist() == ["007", "12", "5"]
    lines = write_flagged(stata, "out.csv", "third").read_text().splitlines()
    assert lines[:2] == ["y,x,zip,name,new,second,third", "1.0,0.1,'007,'=A1,1.0,1.0,1"]


def test_file_suffix_selects_the_compression(csv_path):
    plain = write_flagged(csv_path, "out.csv").read_bytes()
    assert gzip.decompress(write_flagged(csv_path, "out.csv.gz").read_bytes()) == plain


@pytest.mark.parametrize(
    ("name", "column", "message"),
    [
        ("out.csv", "Zip", "already has a column"),
        ("out.csv", "=1+1", "cannot name a column"),
        ("out.xlsx", "new", "end its name in"),
        ("out.dta", "two words", "Stata cannot hold"),
    ],
)
def test_invalid_output_is_rejected_and_leaves_no_file(csv_path, name, column, message):
    with pytest.raises(InputError, match=message):
        write_flagged(csv_path, name, column)
    assert list(csv_path.parent.iterdir()) == [csv_path]


@pytest.mark.parametrize("name", ["out.parquet", "out.dta"])
def test_truncated_file_is_rejected(csv_path, name):
    path = write_flagged(csv_path, name)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="damaged or truncated"):
        read_table(path)
