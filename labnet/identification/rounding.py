"""An estimate as a person would write it."""

import math

from labnet.identification.fitted import Estimate


def with_error(found: Estimate) -> str:
    """The value, to the second digit of its error."""
    value, stderr = found
    if not math.isfinite(value) or not math.isfinite(stderr):
        return " not determined"
    if stderr == 0:
        return f"{value: .10g}" if value else " dropped"
    last = math.floor(math.log10(stderr)) - 1
    if -9 <= last <= 0 and abs(value) < 1e6:
        return f"{value: .{-last}f} +/- {stderr:.{-last}f}"
    first = math.floor(math.log10(abs(value))) if value else last
    return f"{value: .{min(max(first - last, 1), 15)}e} +/- {stderr:.1e}"
