import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import moped_jax as mj

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
TEXT = {page: page.read_text(encoding="utf-8") for page in PAGES}
CODE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
"""A block of Python, and what it prints if that is shown right under it."""
NUMBER = re.compile(r"(?<!\w)-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")
PUBLIC = [name for name in mj.__all__ if name != "plots"] + [f"plots.{n}" for n in mj.plots.__all__]
ENTRY = re.compile(r"(?m)^::: moped_jax\.(\S+)(?:\n +options:\n +members:\s+\[([^]]*)\])?")
REFERENCE = dict(ENTRY.findall("".join(TEXT.values())))
"""Each name in the reference, and the members that are listed with it."""


def found(name):
    return pkgutil.resolve_name(f"moped_jax.{name}")


def words_and_numbers(text):
    numbers = [float(number.replace(",", "")) for number in NUMBER.findall(text)]
    return re.sub(r"-{2,}", "", NUMBER.sub("#", text)).split(), numbers


def is_described(owner, member):
    if inspect.getdoc(value := getattr(owner, member, None)) and (
        callable(value) or isinstance(value, property)
    ):
        return True
    # A field's docstring follows it in the source.
    return re.search(rf'\b{member}(:| =).*\n +"""', inspect.getsource(owner))


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if CODE.search(TEXT[p])], ids=lambda p: p.name)
def test_the_code_on_a_page_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for code, shown in CODE.findall(TEXT[page]):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            (words, numbers), expected = words_and_numbers(printed), words_and_numbers(shown)
            assert words == expected[0], printed
            # Another processor rounds differently, and so draws other samples.
            assert numbers == pytest.approx(expected[1], rel=0.03, abs=0.03), printed


@pytest.mark.slow
def test_the_examples_in_docstrings_print_what_they_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parser, runner = doctest.DocTestParser(), doctest.DocTestRunner()
    imports = CODE.search(TEXT[ROOT / "docs" / "reference" / "index.md"])[1]
    for name in REFERENCE:
        exec(imports, namespace := {})
        runner.run(parser.get_doctest(inspect.getdoc(found(name)), namespace, name, None, None))
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_on_a_page_lead_somewhere(page):
    prose = re.sub(r"(?s)```.*?```|`[^`]+`", "", TEXT[page])
    links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_everything_public_is_in_the_reference_and_its_index():
    index = TEXT[ROOT / "docs" / "reference" / "index.md"]
    assert [name for name in PUBLIC if name not in REFERENCE or f"`{name}`" not in index] == []


@pytest.mark.parametrize("name", REFERENCE)
def test_everything_in_the_reference_has_a_docstring(name):
    owner, members = found(name), re.findall(r"\w+", REFERENCE[name])
    assert owner.__doc__
    assert [member for member in members if not is_described(owner, member)] == []
