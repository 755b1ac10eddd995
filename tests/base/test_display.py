import pytest

from moped_jax.base.display import DisplayTable


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w_0 & 5% #1", r"w\_0 \& 5\% \#1"),
        (r"$\input{x}$", r"\$\textbackslash{}input\{x\}\$"),
        ("[a]^~<", r"{}[a]\textasciicircum{}\textasciitilde{}\textless{}"),
        ("a--b-c\n\nd", "a-{}-b-c d"),
        ("ΛCDM w₀", r"\ensuremath{\Lambda}CDM w\textsubscript{0}"),
        ("-1", "-1"),
        ("ln Z", "ln Z"),
    ],
)
def test_in_latex_names_stay_text_and_figures_are_mathematics(name, text):
    table = DisplayTable(["model", f"ln B vs {name}", "p"], [[name, "-1.5 ± 0.1", "2e-07"]])
    lines = table.latex().splitlines()
    assert lines[0] == r"\begin{tabular}{lrr}" and lines[-1] == r"\end{tabular}"
    assert lines[2] == rf"model & $\ln B$ vs {text.removeprefix('{}')} & p \\"
    assert lines[4] == rf"{text} & $-1.5 \pm 0.1$ & $2 \times 10^{{-7}}$ \\"


def test_a_control_character_in_a_name_breaks_no_table():
    name = "a\nb\r\x1b[2J\u2028c"
    table = DisplayTable(["model", f"vs {name}"], [[name, "1"]], [f"{name} wins."])
    lines = table.text().splitlines()
    assert len(lines) == 5 and len(set(map(len, lines[:3]))) == 1 and r"a\nb\r" in lines[2]
    assert all(map(str.isprintable, [*lines, table.html(), *table.latex().split("\n")]))
