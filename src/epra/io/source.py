"""Opens, decompresses and decodes input files, within limits on their size."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO

from epra.errors import InputError
from epra.resources import fits_in_memory
from epra.storage import PathLike
from epra.threads import count_cores

MIB = 1 << 20
# Text compresses 3 to 30 times. Only long runs of one byte have a much higher ratio.
MAX_COMPRESSION_RATIO = 200
RATIO_EXEMPT_BYTES = 128 * MIB  # any ratio is allowed up to here: a dense matrix may be all zeros


READ_BYTES = 1 << 22  # per read or decompression call
HEAD_BYTES = 1 << 16  # the prefix from which the format and the line endings are detected
MAX_THREADS = 16  # memory bandwidth limits the speedup
MAX_LAYERS = 2  # of compression: a web server may compress a compressed file again
COMPRESSIONS: dict[str, tuple[bytes, Callable[[IO[bytes]], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def _decode_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Decode one invalid byte as Windows-1252, or as Latin-1 where that has no character."""
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("epra.cp1252", _decode_as_cp1252)


@dataclass(frozen=True)
class Source:
    """A file's decompressed content, with the name to use in messages."""

    name: str
    data: bytes = field(repr=False)

    def make_error(self, cause: str, line: int | None = None) -> InputError:
        """Return an InputError with the file name, the one-based `line` and `cause`."""
        return InputError(f"{self.name}{'' if line is None else f', line {line}'}: {cause}")

    @contextmanager
    def wrap_errors(self, subject: str) -> Iterator[None]:
        """Convert the exceptions of another library's reader to an InputError about `subject`."""
        try:
            yield
        except (InputError, ImportError):
            raise
        except Exception as error:
            cause = str(error) or type(error).__name__
            raise self.make_error(f"the {subject} is damaged or truncated ({cause})") from error

    def detect_encoding(self) -> str:
        """Return the encoding in which to write the text back: Unicode if any, else cp1252."""
        is_utf8 = self.data.isascii() or not self.data.decode("utf-8", "ignore").isascii()
        return _detect_unicode_encoding(self.data) or ("utf-8" if is_utf8 else "cp1252")

    def find_invalid_utf8_line(self) -> int | None:
        """Return the first line with an invalid byte, if the rest of the text is UTF-8."""
        try:
            if not _detect_unicode_encoding(self.data) and self.detect_encoding() == "utf-8":
                self.data.decode()
        except UnicodeDecodeError as error:
            return len(re.findall(rb"\r*\n|\r", self.data[: error.start])) + 1
        return None

    def decode_text(self, encoding: str | None = None) -> str:
        """Return the text without a byte-order mark, and with LF line endings.

        A byte-order mark overrides `encoding`. With neither, invalid UTF-8 is read as cp1252.
        """
        encoding = _detect_unicode_encoding(self.data) or encoding
        codec, errors = (encoding, "strict") if encoding else ("utf-8", "epra.cp1252")
        try:
            text = self.data.decode(codec, errors)
        except LookupError as error:
            raise InputError(f"unknown encoding {codec!r}") from error
        except UnicodeDecodeError as error:
            line = self.data[: error.start].decode(codec, "replace").count("\n") + 1
            raise self.make_error(f"the text is not valid {codec} ({error.reason})", line) from None
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
        if (offset := text.find("\0")) >= 0:
            line = text.count("\n", 0, offset) + 1
            raise self.make_error("binary data where text was expected", line)
        return text.replace("\xa0", " ")

    def to_ascii_compatible(self) -> "Source":
        """Return the same text in an ASCII-compatible encoding, with lines that end in LF."""
        head = self.data[:HEAD_BYTES]
        if _detect_unicode_encoding(head) or b"\xa0" in head or re.search(rb"\r[^\n]", head):
            return Source(self.name, self.decode_text().encode())
        return self

    def decode_head(self) -> str:
        """Return the first HEAD_BYTES as text for format detection. Invalid bytes are replaced."""
        head = self.data[:HEAD_BYTES]
        text = head.decode(_detect_unicode_encoding(head) or "latin-1", "replace")
        return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").replace("\xa0", " ")

    def iterate_lines(self) -> Iterator[tuple[int, str]]:
        """Yield the number and the text of each nonblank line, without trailing spaces."""
        for number, line in enumerate_lines(self.decode_text()):
            if line := line.rstrip():
                yield number, line


def describe_memory_excess(size: int) -> str | None:
    """Return the end of an error message if `size` bytes exceed the memory limit, else None."""
    if fits_in_memory(2 * size):  # parsing and solving need as much again
        return None
    return f"needs {size // MIB:,} MiB or more, which exceeds the limit for the free memory"


def describe_decompression_excess(compressed_size: int, size: int) -> str | None:
    """Return the end of an error message if decompression exceeds a limit, else None."""
    if size > max(RATIO_EXEMPT_BYTES, MAX_COMPRESSION_RATIO * compressed_size):
        return (
            f"expands beyond the limit of {RATIO_EXEMPT_BYTES // MIB} MiB and "
            f"{MAX_COMPRESSION_RATIO} times its compressed size; store it without compression"
        )
    return describe_memory_excess(size)


def read_source(path: PathLike) -> Source:
    """Read `path`, or standard input for "-", and decompress gzip, bzip2 or xz."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")
    name = "standard input" if path == "-" else os.fspath(path)
    try:
        source = Source(name, _read_stream(_get_stdin()) if path == "-" else _read_file(name))
    except FileNotFoundError as error:
        raise InputError(f"{name}: no such file") from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise InputError(f"{name}: {cause[:1].lower()}{cause[1:]}") from error
    file_size = len(source.data)
    for _ in range(MAX_LAYERS):
        source = _decompress(source, file_size)
    if not source.data:
        raise source.make_error("the file is empty")
    return source


def enumerate_lines(text: str, start: int = 0, first: int = 1) -> Iterator[tuple[int, str]]:
    """Lazily yield (number, line) from the offset `start` on, with numbers from `first`."""
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        yield first, text[start:end]
        start, first = end + 1, first + 1


def quote_text(text: str, width: int = 40) -> str:
    """Return the repr of `text`, truncated to `width` characters, for a message."""
    return repr(text if len(text) <= width else text[:width] + "...")


def map_in_threads[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return `function(item)` for each of `items`, or raise the exception of the first to fail."""
    thread_count = min(len(items), count_cores(), MAX_THREADS)
    if thread_count < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(thread_count) as pool:
        try:
            results = pool.map(function, items)
        except RuntimeError as error:
            raise MemoryError("not enough memory to start a thread") from error
        return list(results)


def _read_file(name: str) -> bytes:
    with open(name, "rb") as file:
        if size := os.fstat(file.fileno()).st_size:
            if excess := describe_memory_excess(size):
                raise ValueError(f"the file {excess}")
            return file.read() if size <= READ_BYTES else _read_in_threads(name, size)
        return _read_stream(file)


def _read_in_threads(name: str, size: int) -> bytes:
    """Read the file in parallel: page faults dominate the time, and they scale with threads."""
    content = io.BytesIO(bytes(size))

    def read_chunk(start: int) -> int:
        with open(name, "rb") as file:
            file.seek(start)
            return file.readinto(view[start : start + READ_BYTES])

    with content.getbuffer() as view:
        if sum(map_in_threads(read_chunk, range(0, size, READ_BYTES))) != size:
            raise ValueError("the file changed while it was read")
    return content.getvalue()


def _get_stdin() -> IO[bytes]:
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("nothing is piped in")
    return sys.stdin.buffer


def _read_stream(stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(READ_BYTES):
        content.write(chunk)
        if excess := describe_memory_excess(content.tell()):
            raise ValueError(f"the input {excess}")
    return content.getvalue()


def _decompress(source: Source, file_size: int) -> Source:
    """Remove one layer of compression, if any. The ratio limit applies to `file_size`."""
    for name, (signature, opener) in COMPRESSIONS.items():
        if not re.match(signature, source.data):
            continue
        compressed, content = io.BytesIO(source.data), io.BytesIO()
        try:
            with opener(compressed) as stream:
                while chunk := stream.read(READ_BYTES):
                    content.write(chunk)
                    consumed = min(compressed.tell(), file_size)
                    if excess := describe_decompression_excess(consumed, content.tell()):
                        raise source.make_error(f"the {name} data {excess}")
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise source.make_error(f"the {name} data is damaged or truncated ({error})") from error
        return Source(source.name, content.getvalue())
    return source


def _detect_unicode_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the zero bytes of UTF-16 indicate, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:512]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
