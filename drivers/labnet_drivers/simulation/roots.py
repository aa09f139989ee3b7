"""Roots that a solver can follow to zero.

A root's slope is infinite at zero, so where a tank runs empty or two levels meet, LSODA chatters
until it gives up. A real pipe turns laminar there, and so does the simulated one.
"""

from labnet.model.formulas.algebra import ZERO, Formula, apply, in_order, number

WIDTH = 1e-7  # of the smallest amplitude: well above LSODA's differencing step, and below any noise


def rounded_roots(formula: Formula, size: float) -> Formula:
    """With each power from 0 to under 1 a parabola just beside zero, and exact elsewhere."""
    width, built = number(WIDTH * size), dict[Formula, Formula]()
    for part in in_order([formula]):
        arguments = [built[argument] for argument in part.arguments]
        if part.operation == "power" and arguments[1].is_number and 0 <= arguments[1].value < 1:
            base, exponent = arguments
            share = apply("divide", apply("min", apply("max", base, ZERO), width), width)
            bend = apply(
                "multiply", number(1 - exponent.value), apply("subtract", number(1), share)
            )
            ramp = apply("multiply", share, apply("add", number(1), bend))
            built[part] = apply(
                "multiply", ramp, apply("power", apply("max", base, width), exponent)
            )
        else:
            built[part] = apply(part.operation, *arguments) if arguments else part
    return built[formula]
