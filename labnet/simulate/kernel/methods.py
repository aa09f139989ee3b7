"""The Runge-Kutta methods, as tables of one shape.

Every method's stage `final` is the step's result, so its rate is also the next step's first.
"""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from labnet.model.shot import Floats

Name = Literal["third", "fifth", "eighth", "stiff"]


class Method(NamedTuple):
    stages: Floats  # Butcher's matrix below its diagonal
    gamma: float  # its diagonal: 0 for an explicit method
    final: int  # any later stages serve only the dense output
    errors: Floats  # the weights of the error estimate, and of a second one of lower order
    order: int  # the estimate falls as the step size to this power
    dense: Floats  # y(t + theta h) = y + h sum over p of theta^(p + 1) dense[p] @ rates
    stability: float  # the largest h times a decay rate that it is trusted with
    times: Floats = np.zeros(0)  # of the stages, as shares of the step


@cache
def method(name: Name) -> Method:
    table = _kennedy_carpenter() if name == "stiff" else _explicit(name)
    return table._replace(times=table.stages.sum(axis=1) + table.gamma)


def _explicit(name: Name) -> Method:
    from scipy.integrate import DOP853, RK23, RK45

    source = {"third": RK23, "fifth": RK45, "eighth": DOP853}[name]
    final, count = len(source.B), len(source.B) + 1 + 3 * (name == "eighth")
    stages, errors = np.zeros((count, count)), np.zeros((2, count))
    stages[:final, : source.A.shape[1]], stages[final, :final] = source.A, source.B
    if name != "eighth":
        errors[0] = source.E
        order, stability = (3, 2.0) if name == "third" else (5, 3.0)
        return Method(stages, 0.0, final, errors, order, _in_fours(source.P.T), stability)
    stages[final + 1 :], errors[:, : final + 1] = source.A_EXTRA, [source.E5, source.E3]
    # Hairer gives the dense output as nested products of theta and 1 - theta.
    first, last, change = np.eye(count)[0], np.eye(count)[final], stages[final]
    dense = np.zeros((8, count))
    nested = [change, first - change, 2 * change - first - last, *source.D]
    for depth, weights in enumerate(reversed(nested)):
        dense[0] += weights
        times_theta = np.roll(dense, 1, axis=0)
        dense = dense - times_theta if depth % 2 else times_theta
    return Method(stages, 0.0, final, errors, 8, _in_fours(dense[1:]), 5.0)


def _kennedy_carpenter() -> Method:
    """The L-stable, singly diagonally implicit half of their ARK4(3)6L[2]SA (2003)."""
    rows = [
        [],
        [1 / 4],
        [8611 / 62500, -1743 / 31250],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
        [
            *(15267082809 / 155376265600, -71443401 / 120774400),
            *(730878875 / 902184768, 2285395 / 8070912),
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
    ]
    stages = np.array([row + [0.0] * (6 - len(row)) for row in rows])
    embedded = [
        *(4586570599 / 29645900160, 0, 178811875 / 945068544),
        *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
    ]
    first, last = np.eye(6)[[0, 5]]
    change = stages[5] + last / 4
    # The cubic that has the step's values and rates at both ends.
    dense = np.array([first, 3 * change - 2 * first - last, first + last - 2 * change])
    return Method(
        stages, 0.25, 5, np.array([change - embedded, np.zeros(6)]), 4, _in_fours(dense), np.inf
    )


def _in_fours(dense: Floats) -> Floats:
    """Padded, since the kernel takes four powers at a time."""
    return np.ascontiguousarray(np.pad(dense, [(0, -len(dense) % 4), (0, 0)]))
