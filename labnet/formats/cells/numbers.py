"""Numbers as spreadsheets and instruments write them."""

import re

import numpy as np

from labnet.model.shot import Floats

_NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*+|[.,]\d++)([eE][-+]?\d+)?", re.ASCII)
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)
_MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "---")
_TYPOGRAPHY = str.maketrans("−–—", "---") | {wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([\s'\u2019.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_INVISIBLE = "\ufeff\u200b\0\x1a"


def tidy(cell: str) -> str:
    return cell.strip().strip(_INVISIBLE).strip()


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()) or _NUMBER.fullmatch(plain(cell)))


def is_reading(cell: str) -> bool:
    """A number, or a word such as NaN in the place of one."""
    return is_number(cell) or (to_float(cell) is not None and bool(tidy(cell).strip("-")))


def plain(cell: str) -> str:
    """A number without its typography, or thousands separators that can be nothing else."""
    text = tidy(cell).translate(_TYPOGRAPHY).removeprefix("'")
    grouped = _GROUPED.fullmatch(text)
    return text.replace(grouped[1], "") if grouped and not _NUMBER.fullmatch(text) else text


def to_float(cell: str) -> float | None:
    """NaN for a cell that marks a missing value, and None for one that is no number."""
    text = plain(cell)
    if _NUMBER.fullmatch(text):
        return float(text.replace(",", "."))
    if _INFINITE.fullmatch(text):
        return float(text.replace("∞", "inf"))
    return np.nan if text.lower() in _MISSING else None


def plain_floats(block: str) -> Floats | None:
    """A cell on each line, quickly. None if some cell needs the closer look of `to_float`."""
    if not block.isascii() or "_" in block:  # float() is too lenient for these
        return None
    cells = block.replace(",", ".").split("\n")
    if not all(cells):
        cells = [cell or "nan" for cell in cells]
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None
