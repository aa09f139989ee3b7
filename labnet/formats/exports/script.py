"""The identified model as a Python file that needs only NumPy and SciPy.

The code is printed from parsed formulas, and names appear only inside string literals.
"""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from labnet.formats.exports.summary import origin_of, rig_values, title_of, warnings_of
from labnet.identification.result import EdgeFunction, Result
from labnet.model.formulas.algebra import Formula, in_order
from labnet.storage.run import Run

_SYMBOLS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_FUNCTIONS = {
    "power": "power",
    "max": "np.maximum",
    "min": "np.minimum",
    "atan": "np.arctan",
    "asinh": "np.arcsinh",
    "erf": "special.erf",
}
_POWER = '''

def power(base, exponent):
    """A power that is 0 where its base is not positive, so that sqrt(x) is sqrt(max(x, 0))."""
    return np.where(base > 0, np.where(base > 0, base, 1.0) ** exponent, 0.0)
'''
_SPLINE = '''

def spline(x, knots, values, slopes):
    """The cubic spline through the values. From each end it goes on straight, at its slope."""
    curve = CubicSpline(knots, values, bc_type=[(1, slope) for slope in slopes])
    inside = np.clip(x, knots[0], knots[-1])
    return curve(inside) + (x - inside) * np.where(x < inside, *slopes)
'''
_DYNAMICS = '''

def rates(t, state, inputs=None):
    """dx/dt in the order of NODES. `inputs` maps a node to a number or to a function of time."""
    change, states = np.zeros(len(NODES)), dict(zip(NODES, state))
    for name, function in EDGES.items():
        tail, head = map(NODES.index, name.split(" -> "))
        flow = function(state[tail], states)
        change[head] += flow
        if name in FLOWS:
            change[tail] -= flow
    for node, level in (inputs or {}).items():
        change[NODES.index(str(node))] += level(t) if callable(level) else level
    return change


def simulate(x0, times, inputs=None, **options):
    """Each node's state at the times, from x0 at t = 0: a dict by node, or a list as in NODES.

    The options go to solve_ivp. Give max_step where an input has brief changes.
    """
    start = np.zeros(len(NODES))
    for node, value in x0.items() if isinstance(x0, dict) else zip(NODES, x0, strict=True):
        start[NODES.index(str(node))] = value
    times = np.asarray(times, dtype=float)
    if times.min() < 0:
        raise ValueError("The times must not be negative.")
    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12, **options}
    span = (0, times.max() or 1e-12)
    solution = solve_ivp(rates, span, start, args=(inputs,), dense_output=True, **options)
    if not solution.success:
        raise ArithmeticError(solution.message)
    return dict(zip(NODES, solution.sol(times)))


if __name__ == "__main__":
    for name, function in EDGES.items():
        print(f"{name!a}: f(0.5) = {function(0.5, dict.fromkeys(NODES, 0.0)):.6g}")
'''


def python_script(run: Run, result: Result) -> str:
    edges = list(result.edges.items())
    code = "".join(_function(number, edge) for number, (_, edge) in enumerate(edges, 1))
    splines = {name: _curve(edge) for name, edge in edges if edge.edge.spline}
    flows = [name for name, edge in edges if edge.edge.is_flow]
    rig = {key: _number(found.value) for key, found in rig_values(result).items()}
    starts = {
        index + 1: f"{{{', '.join(f'{n!r}: {_number(x.value)}' for n, x in by_node.items())}}}"
        for index, by_node in result.initial_states.items()
    }
    parameters = {name: _number(found.value) for name, found in result.parameters.items()}
    seen = {name: repr(edge.seen and tuple(map(float, edge.seen))) for name, edge in edges}
    return "".join(
        [
            '"""A network model, dx_i/dt = sum_j f_ij(x_j) + u_i, on an ideal rig.',
            f'\n\n{origin_of(run, result)}\n"""\n\nimport numpy as np\n',
            "from scipy import special\n" * ("special." in code),
            "from scipy.integrate import solve_ivp\n",
            "from scipy.interpolate import CubicSpline\n" * bool(splines) + "\n",
            f"NAME = {title_of(run)!r}\nNODES = {list(result.network.nodes)!r}\n",
            f"MEASURED = {list(result.network.measured)!r}\nWARNINGS = {warnings_of(result)!r}\n",
            f"FLOWS = {flows!r}  # the edges whose tail loses what their head gains\n",
            f"PARAMETERS = {_table(parameters)}\n",
            "# What the fit took the rig to be, and where it found shots to start, by their\n",
            "# numbers. The functions below use neither.\n",
            f"RIG = {_table(rig)}\nINITIAL_STATES = {_table(starts)}\n",
            "# The range of x that each edge saw. Outside it the function is a guess.\n",
            f"SEEN = {_table(seen)}\n",
            f"SPLINES = {_table(splines)}\n" * bool(splines),
            _POWER * ("power(" in code),
            _SPLINE * bool(splines),
            code,
            f"\n\nEDGES = {_table({name: f'edge_{n}' for n, (name, _) in enumerate(edges, 1)})}\n",
            _DYNAMICS,
        ]
    )


def _function(number: int, edge: EdgeFunction) -> str:
    """`others` holds states by node, for an edge that depends on more than its tail."""
    variables = {"x": "x"} | {
        name: f"np.asarray(others[{node!r}], dtype=float)" if node != edge.edge.tail else "x"
        for name, node in edge.edge.variables.items()
    }
    summands = []
    for term in edge.edge.formulas:
        code = _code(term.formula, variables)
        if edge.edge.is_whole:
            summands.append(code)
        elif (found := edge.terms[term.text]).value:
            summands.append(f"{_number(found.value)} * {code}  # standard error {found.stderr:.2g}")
    summands += [f"spline(x, **SPLINES[{edge.edge.name!r}])"] * bool(edge.edge.spline)
    others = "others" if len(edge.edge.inputs) > 1 else "others=None"
    lines = "".join(f"        + {summand}\n" for summand in summands)
    return (
        f"\n\ndef edge_{number}(x, {others}):\n    {edge.edge.name!r}\n"
        f"    x = np.asarray(x, dtype=float)\n"
        f"    return (\n        np.zeros_like(x)\n{lines}    )\n"
    )


def _curve(edge: EdgeFunction) -> str:
    """The arguments of the script's `spline`, which make the same function."""
    spline = edge.edge.spline
    assert spline
    weights = edge.result.values[edge.result.network.splines[edge.edge.name]]
    knots = np.array(spline.knots)
    parts = {
        "knots": knots,
        "values": spline.basis(knots) @ weights,
        "slopes": spline.basis(knots[[0, -1]], 1) @ weights,
    }
    rows = (f"{key}=[{', '.join(map(_number, part.tolist()))}]," for key, part in parts.items())
    indents: dict[str, Any] = {"initial_indent": " " * 8, "subsequent_indent": " " * 12}
    lines = [textwrap.fill(row, 100, break_on_hyphens=False, **indents) for row in rows]
    return "\n".join(["dict(", *lines, "    )"])


def _table(entries: Mapping[Any, str]) -> str:
    rows = "".join(f"    {key!r}: {code},\n" for key, code in entries.items())
    return f"{{\n{rows}}}" if rows else "{}"


def _number(value: float) -> str:
    return repr(value) if math.isfinite(value) else f'float("{value}")'


def _code(formula: Formula, variables: Mapping[str, str]) -> str:
    texts: dict[Formula, str] = {}
    powers: dict[Formula, tuple[Formula, int]] = {}  # whole powers, which are stored as products
    for part in in_order([formula]):
        arguments = [texts[argument] for argument in part.arguments]
        factors = [powers.get(argument, (argument, 1)) for argument in part.arguments]
        if part.is_number:
            texts[part] = _number(part.value)
        elif part.name:
            texts[part] = variables.get(part.name, f"PARAMETERS[{part.name!r}]")
        elif part.operation == "multiply" and factors[0][0] is factors[1][0]:
            base, exponent = powers[part] = factors[0][0], factors[0][1] + factors[1][1]
            texts[part] = f"{texts[base]}**{exponent}"
        elif part.operation in _SYMBOLS:
            texts[part] = f"({arguments[0]} {_SYMBOLS[part.operation]} {arguments[1]})"
        else:
            function = _FUNCTIONS.get(part.operation, f"np.{part.operation}")
            texts[part] = f"{function}({', '.join(arguments)})"
    return texts[formula]
