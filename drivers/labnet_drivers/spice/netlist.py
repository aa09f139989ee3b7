"""A user's netlist, reduced to the cards that describe a circuit.

SPICE files can hold scripts, and some devices read and write files. So ngspice never sees the
user's text: it gets the cards that are on a whitelist here, written out again one to a line.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from labnet.campaign.text import read_text
from labnet.errors import InputError

_MOST_CARDS, _MOST_FILES, _LONGEST_CARD = 50_000, 100, 50_000
# How many nets each kind of element names first. The others are code models and compiled ones.
_PINS = dict.fromkeys("bcdefghilrvw", 2) | dict.fromkeys("jquz", 3) | dict.fromkeys("most", 4)
_PINS |= {"k": 0, "x": 0}
_KEPT = {".subckt", ".ends", ".param", ".func", ".global", ".ic", ".nodeset", ".model"}
_ANALYSES = {
    *(".tran", ".op", ".ac", ".dc", ".noise", ".tf", ".pz", ".sens", ".disto", ".four", ".step"),
    *(".print", ".plot", ".save", ".probe", ".meas", ".measure", ".width", ".title", ".backanno"),
}
_MODELS = {
    *("r", "c", "l", "res", "d", "sw", "csw", "npn", "pnp", "njf", "pjf", "nmos", "pmos"),
    *("vdmos", "nmf", "pmf", "urc", "ltra"),
}
_NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?[a-z]*"
_OPTION = re.compile(
    rf"\b(?:(?:reltol|abstol|vntol|chgtol|trtol|gmin|rshunt|cshunt|temp|tnom|itl[1-6]|maxord|scale)"
    rf" ?= ?{_NUMBER}|method ?= ?(?:gear|trap))"
)
_FOREIGN = re.compile(r"[^a-z0-9 _.,:=+\-*/^%()\[\]{}<>!?&|'#@~]|\b\w*file\w* ?=")


@dataclass(frozen=True)
class Netlist:
    cards: tuple[str, ...]  # in lower case

    @classmethod
    def read(cls, source: str) -> "Netlist":
        """From a file's name, or from the text itself if that has several lines."""
        is_text = "\n" in source.strip()
        path = None if is_text else Path(source.strip()).expanduser()
        lines = (_text_of(path) if path else source.lstrip("\r\n")).splitlines()
        # SPICE skips the first line as a title. Many write a card there, and mean it.
        if lines and not _is_a_card(lines[0]):
            lines[0] = ""
        cards: list[str] = []
        for card in _cards(lines, path.parent if path else Path(), []):
            cards.append(card)
            if len(cards) > _MOST_CARDS:
                raise InputError(f"The netlist has over {_MOST_CARDS:,} cards. Use a part of it.")
        if not cards:
            raise InputError("The netlist holds no element. Check the file.")
        return cls(tuple(cards))

    def outer(self) -> Iterator[tuple[int, list[str]]]:
        """The position and the words of each element outside the subcircuits."""
        depth = 0
        for at, card in enumerate(self.cards):
            words = card.split()
            depth += (words[0] == ".subckt") - (words[0] == ".ends")
            if not depth and card[0] != ".":
                yield at, words

    @property
    def sources(self) -> list[str]:
        return [words[0] for _, words in self.outer() if words[0][0] in "vi"]

    @property
    def nets(self) -> set[str]:
        found = set()
        for _, (name, *words) in self.outer():
            if name[0] == "x":  # its nets, then the subcircuit, then any parameters
                found |= set(re.split(r"params:|\S+ ?=", " ".join(words))[0].split()[:-1])
            found |= set(words[: _PINS[name[0]]])
        return found - {"0", "gnd"}

    def driven(self, values: dict[str, str]) -> list[str]:
        """The cards, with these sources at other values. A net is given a source of current."""
        cards, left = list(self.cards), dict(values)
        for at, words in self.outer():
            if words[0] in left and words[0][0] in "vi":
                cards[at] = " ".join([*words[:3], left.pop(words[0])])
        return cards + [f"ilabnet{n} 0 {net} {x}" for n, (net, x) in enumerate(left.items())]


def _is_a_card(line: str) -> bool:
    """A dot card, or a resistor, capacitor, inductor or source with a plain value."""
    return bool(
        re.fullmatch(rf"\..*|[rclvi]\S*( \S+){{2}} (dc )?{_NUMBER}( \w+=\S+)*", _plain(line))
    )


def _plain(line: str) -> str:
    return " ".join(re.sub("[µμ]", "u", line).lower().split())


def _text_of(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"There is no netlist file {path.absolute()}. Check its name.")
    return read_text(path)


def _joined(lines: list[str]) -> list[str]:
    """Without comments, and with each continuation on its card's line."""
    cards: list[list[str]] = []
    for line in lines:
        line = re.split(r";|//|(?:^|\s)\$", line, maxsplit=1)[0].strip()
        if line.startswith("+") and cards:
            cards[-1].append(line[1:])
        elif line and not line.startswith("*"):
            cards.append([line])
    return [" ".join(parts) for parts in cards]


def _cards(lines: list[str], folder: Path, opened: list[Path], section: str = "") -> Iterator[str]:
    """With a `section`, only those of that part of a library."""
    in_script, within = False, ""
    for line in _joined(lines):
        card = _plain(line)
        name, *words = card.split()
        if in_script or name == ".control":
            in_script = name != ".endc"
        elif name == ".endl" or (section and name == ".lib" and len(words) == 1):
            within = words[0] if name == ".lib" else ""
        elif within != section or name in _ANALYSES:
            continue
        elif name == ".end":
            return
        elif name in (".include", ".inc", ".lib"):
            yield from _included(line, folder, opened)
        elif name in (".options", ".option", ".opt"):
            yield from (f".options {option}" for option in _OPTION.findall(card))
        else:
            yield _checked(card)


def _included(line: str, folder: Path, opened: list[Path]) -> Iterator[str]:
    found = re.fullmatch(r"""\S+\s+(?:"([^"]+)"|'([^']+)'|(\S+))\s*(\S*)""", line)
    if not found:
        raise InputError(
            f'The netlist\'s card "{line[:60]}" names no file. Put its name in quotes.'
        )
    opened.append(path := folder / (found[1] or found[2] or found[3]))
    if len(opened) > _MOST_FILES:
        raise InputError(f"The netlist includes over {_MOST_FILES} files. Does one include itself?")
    yield from _cards(_text_of(path).splitlines(), path.parent, opened, found[4].lower())


def _checked(card: str) -> str:
    name, *words = card.replace("(", " (").split()
    if len(card) > _LONGEST_CARD:
        reason = f"is longer than {_LONGEST_CARD:,} characters"
    elif foreign := _FOREIGN.search(card):
        reason = f'holds "{foreign[0]}"'
    elif name == ".model" and not _MODELS.intersection(words[1:2]):
        reason = "is not a model of a built-in analogue device"
    elif (
        name in _KEPT
        or (name[0] in _PINS and len(words) >= 2)
        or re.fullmatch(rf"\.temp {_NUMBER}", card)
    ):
        return card
    else:
        reason = "is not an analogue element, a model or a subcircuit"
    raise InputError(
        f'The netlist\'s card "{card[:60]}" {reason}. labnet takes only what describes a circuit, '
        "so that a netlist can run no command and write no file. Remove or replace it."
    )
