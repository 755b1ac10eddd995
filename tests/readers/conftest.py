import codecs
import gzip
import sys

import pytest

SAVED_AS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, big end": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16, no mark": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "code page in a comment": lambda text: ("# Lemaître\n" + text).encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last line break": lambda text: text.rstrip("\n").encode(),
    "title": lambda text: ("Results of run 7 as sent to the journal\n" + text).encode(),
    "Fortran": lambda text: text.replace("e-", "D-").replace("e+", "D+").encode(),
    "typeset minus": lambda text: text.replace("-", "\u2212").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture(params=SAVED_AS)
def saved_as(request):
    return SAVED_AS[request.param]


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def without(monkeypatch):
    """Make these libraries look as if they were not installed."""

    def hide(*packages):
        for name in [*packages, *sys.modules]:
            if name.partition(".")[0] in packages:
                monkeypatch.setitem(sys.modules, name, None)

    return hide
