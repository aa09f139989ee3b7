"""The errors that labnet expects. Each message names its cause and its remedy."""

import difflib
from collections.abc import Iterable


class LabnetError(Exception):
    """An expected failure, shown to the user as a message and never as a traceback."""

    exit_status = 1


class InputError(LabnetError, ValueError):
    """A bad file, setting or argument, or a network that cannot be identified."""

    exit_status = 2

    def __init__(self, message: str, *, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key  # the campaign's dotted key at fault, where there is one


class RigError(LabnetError):
    """A device failed or refused, and trying again will not help."""


class WireFault(RigError):
    """A passing fault on a device's connection. The rig reconnects, resets and redoes the shot."""


class StorageError(LabnetError):
    """A file could not be written, as on a full disk."""


class FitError(LabnetError):
    """The fit did not converge."""


class Interrupted(LabnetError):
    """The operator stopped the work."""

    exit_status = 130


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or else lists them."""
    options = sorted(choices)
    by_folded = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if close:
        return f'Did you mean "{by_folded[close[0]]}"?'
    shown = ", ".join(options[:20]) + (", ..." if len(options) > 20 else "")
    return f"Choose from: {shown}." if options else "Remove it."


def listed(items: Iterable[object], most: int = 8) -> str:
    """For a message: the first few, and how many more there are."""
    names = list(map(str, items))
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
