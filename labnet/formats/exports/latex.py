"""The equations and their coefficients as a LaTeX document."""

import re
from collections.abc import Iterator

from labnet.formats.exports.summary import (
    figures_of,
    origin_of,
    own_values,
    rig_values,
    spline_table,
    title_of,
    warnings_of,
)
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
        others = "".join(f", {_state(node)}" for node in edge.edge.inputs[1:])
        equations.append(rf"f_{{{name}}}(x{others}) ={{}}& {_sum(edge)}")
        for term, found in _weighted(edge):
            rows.append(_row(f"${name}$", _term(term), found))
        rows += [_row(f"${name}$", at, found) for at, found in spline_table(edge).items()]
    rows += [_row("Parameter", _symbol(name), found) for name, found in result.parameters.items()]
    for title, table in {"Rig": rig_values(result), **own_values(result)}.items():
        rows += [_row(title, rf"\text{{{_text(key)}}}", found) for key, found in table.items()]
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
        *_remarks(result),
        r"\begin{longtable}{llrr}",
        r"Edge & Term & Value & Standard error \\ \hline \endhead",
        *rows,
        r"\end{longtable}",
        *warnings,
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"


def _remarks(result: Result) -> Iterator[str]:
    edges = result.network.edges
    if flows := [edge.name.replace("->", "to") for edge in edges if edge.is_flow]:
        yield f"In a flow the tail loses what the head gains. Flows: {_text(', '.join(flows))}."
    if result.network.splines:
        yield "Each $s(x)$ is a smooth curve. The table gives values of its whole edge $f$"
        yield "with the other nodes at 0." if any(e.inputs[1:] for e in edges) else "at a few $x$."


def _weighted(edge: EdgeFunction) -> list[tuple[Expression, Estimate]]:
    return [(term, edge.terms[term.text]) for term in edge.edge.formulas if term.text in edge.terms]


def _state(node: str) -> str:
    return rf"x_{{\text{{{_text(node)}}}}}"


def _text(text: str) -> str:
    return "".join(_ESCAPES.get(char, char if char.isprintable() else " ") for char in text)


def _symbol(name: str) -> str:
    return rf"\textit{{{_text(name)}}}"


def _number(figure: str) -> str:
    if not figure[-1:].isdigit():
        return rf"\text{{{figure}}}"
    return re.sub(r"e([-+]\d+)", lambda found: rf" \times 10^{{{int(found[1])}}}", figure)


def _latex(term: Expression) -> str:
    import sympy

    names = {sympy.Symbol(name): _symbol(name) for name in term.parameters}
    names |= {sympy.Symbol(name): _state(node) for name, node in term.others.items()}
    return str(sympy.latex(term.sympy(), symbol_names=names))


def _term(term: Expression) -> str:
    text = _latex(term)
    return rf"\left({text}\right)" if term.sympy().is_Add or text[0] in "-0123456789" else text


def _sum(edge: EdgeFunction) -> str:
    if edge.edge.is_whole:
        return _latex(edge.edge.terms[0])
    summands = [
        rf"+ {_number(f'{found.value:.7g}')}\,{_term(term)}".replace("+ -", "- ", 1)
        for term, found in _weighted(edge)
        if found.value
    ]
    summands += ["+ s(x)"] * bool(edge.edge.spline)
    starts = range(0, len(summands), _TERMS_A_LINE)
    lines = [" ".join(summands[start : start + _TERMS_A_LINE]) for start in starts]
    return " \\\\\n  & ".join(lines).removeprefix("+ ") or "0"


def _row(owner: str, term: str, found: Estimate) -> str:
    value, stderr = map(_number, figures_of(found))
    return rf"{owner} & ${term}$ & ${value}$ & ${stderr}$ \\"
