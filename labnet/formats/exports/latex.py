"""The equations and their coefficients as a LaTeX document."""

import re

from labnet.formats.exports.summary import figures_of, origin_of, title_of, warnings_of
from labnet.identification.result import EdgeFunction, Estimate, Result
from labnet.model.formulas.expression import Expression
from labnet.storage.run import Run

_TERMS_A_LINE = 3
_ESCAPES = {char: f"\\{char}" for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}
_PREAMBLE = r"""% Names in scripts other than Latin need LuaLaTeX, and a font that has them.
\documentclass{article}
\usepackage{iftex}
\ifPDFTeX\usepackage[T1]{fontenc}\fi
\usepackage{amsmath,longtable}
\usepackage[margin=25mm]{geometry}
\allowdisplaybreaks
\begin{document}"""


def latex_document(run: Run, result: Result) -> str:
    equations, rows = [], []
    for edge in result.edges.values():
        name = rf"\text{{{_text(edge.edge.tail)}}} \to \text{{{_text(edge.edge.head)}}}"
        equations.append(rf"f_{{{name}}}(x) ={{}}& {_sum(edge)}")
        for term, found in zip(edge.edge.terms, edge.terms.values(), strict=True):
            rows.append(_row(f"${name}$", _term(term), found))
    rows += [_row("Parameter", _symbol(name), found) for name, found in result.parameters.items()]
    warnings = [rf"\item {_text(warning)}" for warning in warnings_of(result)]
    if warnings:
        warnings = [r"\subsection*{Warnings}", r"\begin{itemize}", *warnings, r"\end{itemize}"]
    lines = [
        _PREAMBLE,
        rf"\section*{{{_text(title_of(run))}}}",
        origin_of(run, result),
        r"Each node follows $\dot x_i = \sum_j f_{j \to i}(x_j) + u_i$, with",
        r"\begin{align*}",
        " \\\\\n".join(equations),
        r"\end{align*}",
        r"\begin{longtable}{llrr}",
        r"Edge & Term & Value & Standard error \\ \hline \endhead",
        *rows,
        r"\end{longtable}",
        *warnings,
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"


def _text(text: str) -> str:
    return "".join(_ESCAPES.get(char, char if char.isprintable() else " ") for char in text)


def _symbol(name: str) -> str:
    return rf"\textit{{{_text(name)}}}"


def _number(figure: str) -> str:
    if not figure[-1:].isdigit():
        return rf"\text{{{figure}}}"
    return re.sub(r"e([-+]\d+)", lambda found: rf" \times 10^{{{int(found[1])}}}", figure)


def _term(term: Expression) -> str:
    import sympy

    function = term.sympy()
    names = {sympy.Symbol(name): _symbol(name) for name in term.parameters}
    text = sympy.latex(function, symbol_names=names)
    return rf"\left({text}\right)" if function.is_Add or text[0] in "-0123456789" else text


def _sum(edge: EdgeFunction) -> str:
    summands = [
        rf"+ {_number(f'{found.value:.7g}')}\,{_term(term)}".replace("+ -", "- ", 1)
        for term, found in zip(edge.edge.terms, edge.terms.values(), strict=True)
        if found.value
    ]
    starts = range(0, len(summands), _TERMS_A_LINE)
    lines = [" ".join(summands[start : start + _TERMS_A_LINE]) for start in starts]
    return " \\\\\n  & ".join(lines).removeprefix("+ ") or "0"


def _row(owner: str, term: str, found: Estimate) -> str:
    value, stderr = map(_number, figures_of(found))
    return rf"{owner} & ${term}$ & ${value}$ & ${stderr}$ \\"
