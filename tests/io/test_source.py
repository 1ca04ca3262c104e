import bz2
import gzip
import io
import lzma
import sys

import pytest

import epra
from epra.io import source
from epra.io.source import Source, read_source

TEXT = "größe,b\n1,2\n"
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encoding_and_newlines_are_detected(encoding, newline):
    assert Source("f", TEXT.replace("\n", newline).encode(encoding)).decode_text() == TEXT


def test_invalid_utf8_byte_is_decoded_as_cp1252():
    text = Source("f", "größe\n".encode() + "café €\n".encode("cp1252"))
    assert (text.decode_text(), text.find_invalid_utf8_line()) == ("größe\ncafé €\n", 2)


def test_lines_keep_their_numbers():
    assert list(Source("f", b"a \n\n b\x1a").iterate_lines()) == [(1, "a"), (3, " b")]


def test_binary_data_is_rejected_as_text(get_error):
    assert get_error(b"1,2\n3,4\n5,\x006\n7,8\n").startswith("line 3: binary data")


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compression_is_detected_from_content(save_input, compress):
    assert read_source(save_input(compress(b"1 2"))).data == b"1 2"
    assert read_source(save_input(compress(b"1 ") + compress(b"2"))).data == b"1 2"
    assert read_source(save_input(gzip.compress(compress(b"1 2")))).data == b"1 2"


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_truncated_archive_is_rejected(get_error, compress):
    assert "damaged or truncated" in get_error(compress(b"1 2\n" * 100)[:-6])


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_excessive_compression_ratio_is_rejected(get_error, monkeypatch, compress):
    monkeypatch.setattr(source, "RATIO_EXEMPT_BYTES", source.MIB)
    assert "expands beyond the limit" in get_error(compress(b" " * 2 * source.MIB))


def test_file_larger_than_memory_is_rejected(get_error, monkeypatch):
    monkeypatch.setattr(source, "fits_in_memory", lambda size: size < 10)
    assert "exceeds the limit for the free memory" in get_error("1 2\n" * 10)


def test_chunked_read_preserves_content(save_input, monkeypatch):
    monkeypatch.setattr(source, "READ_BYTES", 7)
    assert read_source(save_input(bytes(range(200)))).data == bytes(range(200))


def test_dash_reads_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"1 -2"))))
    assert epra.read("-").toarray().tolist() == [[1, -2]]


def test_missing_or_empty_file_is_rejected(tmp_path, get_error):
    with pytest.raises(epra.InputError, match="absent: no such file"):
        epra.read(tmp_path / "absent")
    with pytest.raises(epra.InputError, match=tmp_path.name):
        epra.read(tmp_path)
    with pytest.raises(epra.InputError, match="expected the path"):
        epra.read(3)
    assert get_error("") == "the file is empty"
    assert get_error(" \n\n") == "the file holds no data"
