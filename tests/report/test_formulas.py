"""Typeset formulas say what the SymPy ones do, on the page and in LaTeX."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy.parsing.sympy_parser import implicit_multiplication, parse_expr, standard_transformations

import jaxchain as jc
from jaxchain._cli.app import main
from jaxchain._report.typeset import Typesetter

SYMBOLS = {name: sympy.Symbol(name, positive=True) for name in ("a", "b", "x")}
TEXT = """
hare' = r*hare*(1 - hare/K_max) - α_1*hare*lynx - 0.4*hare
lynx' = (α_1*hare - delta2)*lynx
par r=1, K_max=4, α_1=1, delta2=0.2
init hare=1, lynx=0.5
"""  # noqa: RUF001


def read_back(text):
    return parse_expr(text, dict(SYMBOLS), (*standard_transformations, implicit_multiplication))


def from_mathml(node):
    parts = [from_mathml(child) for child in node]
    forms = {"mfrac": "(({})/({}))", "msup": "{}**({})", "msqrt": "sqrt({})"}
    if node.tag in forms:
        return forms[node.tag].format(*parts)
    return " ".join(parts) if parts else node.text.replace("\u2212", "-").replace("\u00d7", "*")


def from_latex(text):
    for old, new in (("\\allowbreak", ""), ("\\left", ""), ("\\right", ""), ("\\big", ""), ("\\times", "*")):
        text = text.replace(old, new)
    text = (
        re.sub(r"\{([()])\}\^", r"\1^", text).replace("\\operatorname{exp}", "exp").replace("\\sqrt", "sqrt")
    )
    while (inner := re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"((\1)/(\2))", text)) != text or "{" in text:
        text = inner if inner != text else re.sub(r"(?<!frac)(?<!\})\{([^{}]*)\}", r"(\1)", text, count=1)
    return text.replace("^", "**")


FORMULAS = st.recursive(
    st.sampled_from([*SYMBOLS.values(), sympy.S(3), sympy.Rational(-2, 7)]),
    lambda part: st.builds(
        lambda join, x, y: join(x, y),
        st.sampled_from(
            [
                *(sympy.Add, sympy.Mul, lambda x, y: x - y, lambda x, y: (x - y) ** 2 * y),
                *(lambda x, y: x / (1 + y**2) ** 2, lambda x, y: sympy.sqrt(1 + x**2) * y),
                lambda x, y: y * (2 + x**2) ** -SYMBOLS["a"],
            ]
        ),
        *[part] * 2,
    ),
    max_leaves=20,
)


@pytest.mark.quick
@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(FORMULAS)
def test_a_typeset_formula_reads_back_as_itself(formula):
    setter, at = Typesetter(SYMBOLS), dict(zip(SYMBOLS.values(), (0.7, 1.3, 0.45), strict=True))
    markup = ElementTree.fromstring(f"<p>{setter.mathml(formula).replace('<wbr>', '')}</p>")
    for text in (from_mathml(markup), from_latex(setter.latex(formula))):
        again = read_back(text.replace("[", "(").replace("]", ")"))
        assert float(again.xreplace(at)) == pytest.approx(float(formula.xreplace(at)), rel=1e-8, abs=1e-10)


@pytest.mark.quick
def test_names_are_mathematics_or_stay_text():
    names = ["alpha_1", "K_max", "b2", "A[0,1]", "c1", "c_1", "<b>$x\\"]
    setter = Typesetter(names)
    latex = [setter.latex(sympy.Symbol(name)).replace("\\,", "") for name in names]
    assert latex[:4] == [r"\alpha_{1}", r"K_{\mathrm{max}}", "b_{2}", "A_{0,1}"]
    assert latex[4:] == [
        r"\textit{c1}",
        r"\textit{c\_1}",
        r"\textit{\textless{}b\textgreater{}\$x\textbackslash{}}",
    ]
    assert "&lt;b&gt;$x" in setter.mathml(sympy.Symbol(names[-1]))
    a, b, x = SYMBOLS.values()
    assert Typesetter("abx").latex(x * b / (a * x + 1) - a) == r"\frac{b x}{1 + a x} - a"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formulas")
    (folder / "hare_lynx.ode").write_text(TEXT, encoding="utf-8")
    files = [str(folder / name) for name in ("hare_lynx.ode", "page.html", "section.tex")]
    assert main(["analyze", files[0], "--out", files[1], "--latex", files[2]]) == 0
    return folder


def test_the_page_has_the_formulas_all_eigenvalues_and_no_empty_column(folder):
    page = (folder / "page.html").read_text(encoding="utf-8")
    words = re.sub(r"\s+", "", re.sub("<[^>]*>", "", page))
    assert "dlynxdt=lynx(\u03b11hare\u2212\u03b42)" in words and "hare\u2217=\u03b42\u03b11" in words
    assert "<h3>Jacobian</h3>" in page and "<h3>E2: hare and lynx</h3>" in page and "0.4" in words
    assert "000.6-0.2" in words and "2.402.2-0.6" in words
    assert "to inf" not in page and ">bounds<" not in page and ">meaning<" not in page
    assert "jc.parse_model(text" in page


def test_the_section_of_a_paper_has_them_too(folder):
    section = (folder / "section.tex").read_text(encoding="utf-8")
    assert r"\section{Analysis of hare\_lynx}" in section and r"\frac{\delta_{2}}{\alpha_{1}}" in section
    assert r"$\alpha_{1}$ & $1$" in section and "All eigenvalues" in section and section.isascii()
    jc.export(jc.symbolic(jc.read_model(folder / "hare_lynx.ode")), folder / "formulas.tex")
    formulas = (folder / "formulas.tex").read_text(encoding="utf-8")
    assert section.startswith(formulas.removesuffix("\\endofanalysis\n"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_section_compiles_alone_and_in_a_paper(folder):
    paper = (
        r"\documentclass{article}\usepackage{amsmath,graphicx}\begin{document}\input{section}\end{document}"
    )
    (folder / "paper.tex").write_text(paper)
    for name in ("section", "paper"):
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", name]
        assert subprocess.run(command, cwd=folder, capture_output=True).returncode == 0


def test_a_bad_name_for_the_section_is_refused(tmp_path, capsys):
    assert main(["analyze", "lotka_volterra", "--latex", str(tmp_path / "section.pdf")]) == 2
    assert ".tex" in capsys.readouterr().err
