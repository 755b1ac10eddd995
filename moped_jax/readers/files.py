"""From a path to bytes or text, within the limits on size."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

MAX_BYTES = 2**31
MAX_SIZE = 16_000  # rows of a covariance: in float64 it just fits in MAX_BYTES

FilePath = str | os.PathLike[str]


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of whatever is found wrong with it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def check_bytes(count: int) -> None:
    if count > MAX_BYTES:
        raise ValueError(
            f"the contents pass the limit of {MAX_BYTES:,} bytes. Load them with NumPy or pandas."
        )


def check_size(size: int) -> None:
    if not 1 <= size <= MAX_SIZE:
        raise ValueError(
            f"the stated size, {size:,}, is outside the limits of 1 to {MAX_SIZE:,} rows. "
            "Correct it, or load the matrix with NumPy."
        )


def read_bytes(path: FilePath) -> bytes:
    """The contents, unpacked if they are gzip, whatever the file is called."""
    file = Path(path).expanduser()
    check_bytes(file.stat().st_size)
    if not (content := file.read_bytes()).startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as unpacked:
            # The length that gzip states wraps at 4 GiB, so measure it first, keeping nothing.
            while unpacked.read(2**20):
                check_bytes(unpacked.tell())
            unpacked.seek(0)
            return unpacked.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(
            f"the gzip data are truncated or damaged ({error}). Copy the file again."
        ) from None


def check_encoding(encoding: str | None) -> None:
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f'`encoding` must be one such as "cp1252", got {encoding!r}.') from None


def decode(content: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends. Bytes of an unknown code page become U+FFFD.

    ``encoding`` serves where the file does not show its own.
    """
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content[:4].count(0) == 2:  # UTF-16 with no mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    elif content.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    elif encoding is None:
        declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']((?!utf)[\w-]+)""", content, re.I)
        encoding = declared[1].decode() if declared else "utf-8"
        check_encoding(encoding)
    text = content.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError(
            "this binary file is truncated, damaged or of an unknown format. Copy it again, or "
            "save it as plain text, such as CSV."
        )
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():  # what comes with text copied from a paper or a web page
        text = text.replace("\u2212", "-").replace("\xa0", " ")
        text = text.replace("\ufeff", "").replace("\u200b", "")
    return text.removesuffix("\x1a")  # the end-of-file mark of DOS
