"""Choosing, from shots that may be fired, those that together tell most."""

import numpy as np

from labnet.model.shot import Floats, Indices

_ELEMENTS = 1 << 17


def main_effects(effects: Floats, root: Floats, rank: int) -> Floats:
    """From (shots, sensors, times, unknowns) to each trace's largest few, in standard errors."""
    whitened = effects @ root
    axes = np.linalg.eigh(whitened @ whitened.swapaxes(2, 3))[1][..., -rank:]
    main = axes.swapaxes(2, 3) @ whitened
    return main.reshape(len(main), main.shape[1] * main.shape[2], main.shape[3])


def pick(
    effects: Floats,
    errors: Floats,
    count: int,
    *,
    costs: Floats | None = None,
    widely: bool = False,
) -> Indices:
    """One at a time, the shot that lowers the trace of errors @ errors.T most for its cost.

    `widely`, every other one is for the determinant, which also values what only leads further.
    """
    errors, units = errors / (np.abs(errors).max(initial=0) or 1.0), np.eye(errors.shape[1])
    costs = np.ones(len(effects)) if costs is None else costs
    gains, rows = np.full((1 + widely, len(effects)), np.inf), np.arange(len(effects))
    picked: list[int] = []
    for turn in range(min(count, len(effects))):
        aim = turn % len(gains)
        if turn >= len(gains):
            # A shot's gain seldom rises, so in a large network only the leaders are judged again.
            rows = np.argsort(-gains[aim], kind="stable")[: max(16, _ELEMENTS // effects[0].size)]
        found = _gains(effects[rows] @ units, None if aim else errors @ units)
        gains[aim, rows], gains[:, picked] = found / costs[rows], -np.inf
        picked.append(int(rows[np.argmax(gains[aim, rows])]))
        gains[:, picked[-1]] = -np.inf
        # Change units again, to the errors that this shot leaves.
        _, singular, axes = np.linalg.svd(effects[picked[-1]] @ units, full_matrices=False)
        units = units - units @ axes.T @ ((1 - 1 / np.hypot(1, singular))[:, None] * axes)
    return np.array(picked, dtype=np.intp)


def _gains(effects: Floats, root: Floats | None) -> Floats:
    """By how much each shot would lower the trace of root @ root.T, or else the log-determinant."""
    gram = effects @ effects.swapaxes(1, 2)
    ridge = 1 + 1e-13 * np.trace(gram, axis1=1, axis2=2)  # 1, unless rounding swallows it
    surprise = gram + ridge[:, None, None] * np.eye(effects.shape[1])
    if root is None:
        return np.asarray(np.linalg.slogdet(surprise)[1])
    moves = effects @ root.T
    return np.trace(np.linalg.solve(surprise, moves @ moves.swapaxes(1, 2)), axis1=1, axis2=2)
