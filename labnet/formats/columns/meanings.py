"""What each column means: by its own heading, or because the user said so."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

from labnet.campaign import Campaign
from labnet.campaign.text import naming
from labnet.errors import InputError, did_you_mean
from labnet.formats.cells.settings import squeeze
from labnet.formats.cells.sheet import Sheet
from labnet.formats.units import split_unit

OF_SENSOR = ("aperture", "jitter")  # named as in `Trace`
SETTINGS = ("x0", "start", "width", "timing", *OF_SENSOR)  # which hold for a whole shot
BY_NODE = ("x0", "u", "y", *SETTINGS[1:], "sd", "dose", "duration")
PLAIN = ("shot", "time", "file", "flag", "node", "value", "sd", "date", "fraction", "ignore")
TIME_WORDS = (  # matches squeezed text
    r"(rel(ative)?|elapsed)?(time|zeit|temps|tiempo|tempo|tijd|tid|czas|[cč]as|aika|время|时间|時間|시간)"
    r"(stamp|elapsed|axis|plot)?\d*|t|xvalue|xaxis|xwert|datetime|elapsed|(unix|epoch)(time(stamp)?)?"
)
_NODE_COLUMN = re.compile(rf"({'|'.join(BY_NODE)})\s*:(.*)", re.IGNORECASE | re.DOTALL)
_SOURCE = r"source|channel(name)?|tracename|quelle"
_CHANNEL_WORD = re.compile(r"^(channel|chan|ch|kanal|canale?|voie|kanaal|c)(?=\d+$|[a-h]$)")


class Column(NamedTuple):
    kind: str
    node: str = ""

    def __str__(self) -> str:
        return f"{self.kind}:{self.node}" if self.node else self.kind


class Meaning(NamedTuple):
    column: Column  # of no kind where only a unit was given
    unit: str = ""
    said: str = ""  # the heading as the user gave it; empty if the file's own heading tells


class Vocabulary:
    """The meanings that headings can have, for one campaign and what its user said."""

    def __init__(self, campaign: Campaign, said: Mapping[str, str]) -> None:
        self.nodes, self.measured = campaign.model.nodes, campaign.model.measured
        self.said = {
            str(heading): self._parse(str(heading), text) for heading, text in said.items()
        }

    def node(self, text: str) -> str | None:
        alike = [text] if text in self.nodes else [n for n in self.nodes if fold(n) == fold(text)]
        return alike[0] if len(alike) == 1 else None

    def own(self, heading: str) -> Meaning | None:
        """The meaning of a heading such as "y:3 (mV)" or "shot"."""
        if found := _NODE_COLUMN.fullmatch(heading):
            text = found[2].strip()
            for name, unit in ((text, ""), split_unit(text)):
                if node := self.node(name):
                    return Meaning(Column(found[1].lower(), node), unit)
            remedy = did_you_mean(text[:80], self.nodes)
            if not text.isascii():
                remedy += " If its letters look wrong, save the table as UTF-8."
            raise InputError(f'the column "{heading[:80]}" names no node of the network. {remedy}')
        name, unit = split_unit(heading)
        return Meaning(Column(name.lower()), unit) if name.lower() in PLAIN else None

    def kinds(self, cells: list[str]) -> list[str]:
        """By which a shots table's header is told from the lines around it."""
        return [self._kind(cell.lstrip("#% ")) if cell else "" for cell in cells]

    def told(self, names: Iterable[str]) -> Meaning | None:
        """What the user said of a column with these names. A name in full beats a pattern."""
        names = [name for name in names if name]
        for spell in (str, fold):
            for heading, meaning in self.said.items():
                if spell(heading) in map(spell, names):
                    return meaning
        if any(map(is_time_word, names)) or "shot" in map(fold, names):
            return None
        for heading, meaning in self.said.items():
            if "*" in heading and any(matches(name, heading) for name in names):
                return meaning
        return None

    def _kind(self, cell: str) -> str:
        if not re.search(r"[^\W\d]", cell):
            return ""
        name = split_unit(cell)[0]
        if (told := self.told([cell, name])) and (kind := told.column.kind):
            is_label = kind in ("shot", "time", "file", "flag", "node")
            return "channel" if kind in ("y", "value") else kind * is_label
        if found := _NODE_COLUMN.match(cell):  # but not a setting, as in "Start: 10:15"
            text = found[2].strip()
            is_node = self.node(text) or self.node(split_unit(text)[0])
            return found[1].lower() if is_node or re.match(r"(?i)(x0|y):\S", cell) else ""
        if is_time_word(cell):
            return "time"
        return name.lower() if name.lower() in ("shot", "file", "flag", "node", "value") else ""

    def _parse(self, heading: str, text: str) -> Meaning:
        with naming(f'--column "{heading}={text}"'):
            if unit := re.fullmatch(r"\s*[(\[](.+)[)\]]\s*", text):
                return Meaning(Column(""), unit[1].strip(), heading)
            if meaning := self.own(re.sub(r"(?i)^t\b", "time", text.strip())):
                return meaning._replace(said=heading)
            known = [*(f"{kind}:NODE" for kind in BY_NODE), *PLAIN]
            raise InputError(f"there is no such meaning. Give one of {', '.join(known)}.")


def find_meanings(sheet: Sheet, words: Vocabulary) -> dict[int, Meaning]:
    """By position. The times are left to `times`, unless the user has named them."""
    meanings = {}
    for at, cells in sheet.columns.items():
        told = words.told([f"#{at + 1}", *names_of(sheet, at)])
        own = None
        if not (told and told.column.kind) and (sheet.is_table or words.kinds([cells.name])[0]):
            try:
                own = words.own(cells.name)
            except InputError as error:
                raise sheet.header_error(str(error)) from None
        if own and (
            own.column.node or own.column.kind in ("shot", "file", "flag") * sheet.is_table
        ):
            unit = split_unit(cells.headings[-1])[1] if len(cells.headings) > 1 else ""
            own = own._replace(unit=unit or own.unit)
            meanings[at] = told._replace(column=own.column) if told else own
        elif told:
            meanings[at] = told._replace(unit=told.unit or cells.unit)
    return meanings | _long_layout(sheet, meanings)


def _long_layout(sheet: Sheet, meanings: dict[int, Meaning]) -> dict[int, Meaning]:
    """In a table with no y:NODE, the plain headings node, value and sd have their meaning."""
    kinds = {meaning.column.kind for meaning in meanings.values()}
    found = {}
    for at, cells in sheet.columns.items():
        name = split_unit(cells.name)[0].lower()
        kind = "value" if name == "y" else name
        before = meanings.get(at, Meaning(Column(""), cells.unit))
        if kind in ("node", "value", "sd") and kind not in kinds and not before.column.kind:
            found[at] = before._replace(column=Column(kind))
    is_long = "node" in kinds | {meaning.column.kind for meaning in found.values()}
    return found if is_long and "y" not in kinds else {}


def check_spelling(sheet: Sheet, at: int, words: Vocabulary) -> None:
    """A table may have columns of the user's own, but a misspelt one would read as 0."""
    cell = sheet.columns[at].name
    found = re.fullmatch(r"(?i)(x[0o]?|[uy]|start|width|aperture)[\W_]*(.*?)\W*", cell[:200])
    if (found and found[2] in ("", *words.nodes)) or cell.partition(":")[2].strip() in words.nodes:
        known = [f"{kind}:{node}" for kind in BY_NODE for node in words.nodes]
    else:
        known = difflib.get_close_matches(cell[:80].lower(), PLAIN[:4], cutoff=0.75)
        known += ["shot"] * cell.lower().startswith("shot")
        present = {cells.name.lower() for cells in sheet.columns.values()}
        known = [name for name in known if name not in present]
    if known:
        raise sheet.header_error(
            f'there is no column "{cell[:80]}". {did_you_mean(cell[:80], known)} Rename it, give '
            f'its meaning with --column, or leave it out with --column "{sheet.title(at)}=ignore".'
        )


def names_of(sheet: Sheet, at: int) -> list[str]:
    """All that a column is called, the best first."""
    headings = sheet.columns[at].headings
    names = [split_unit(heading)[0] for heading in headings]
    if (source := sheet.settings.find(_SOURCE, at)) and not any(map(is_time_word, headings)):
        numeric = [place for place, cells in sheet.columns.items() if cells.content == "numbers"]
        is_only = numeric[-1:] == [at] and len(numeric) <= 2
        # A setting beside the samples is followed by its channel's times, and then the channel.
        is_next = not headings and [p for p in numeric if p > min(source.values)][1:2] == [at]
        if (at in source.values and headings) or is_only or is_next:
            names.append(source.at(at))
    return [name for name in (*names, *headings) if name]


def is_time_word(heading: str) -> bool:
    return bool(re.fullmatch(TIME_WORDS, squeeze(split_unit(heading)[0])))


def bare_channel(name: str) -> str:
    """The "a" of "Channel A", and the "2" of "CH2"."""
    letter = re.fullmatch(r"\S+ ([A-H])|([A-H]) \S+", name)  # beside a word of any language
    return squeeze(letter[1] or letter[2]) if letter else _CHANNEL_WORD.sub("", squeeze(name))


def matches(text: str, pattern: str) -> bool:
    """In any case, and with * for any run of characters."""
    return fnmatchcase(fold(text), re.sub(r"([?[])", r"[\1]", fold(pattern)))


def fold(name: str) -> str:
    """A name without its case, its runs of spaces and its choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
