"""Which files and sheets are meant, and which reader each needs. Content decides, not the name."""

import glob
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from labnet.campaign.text import open_text
from labnet.errors import InputError, LabnetError
from labnet.formats.cells import arrays, spice, tdms, workbook
from labnet.formats.cells.sheet import MAX_BYTES, Kinds, Sheet, Source, is_header
from labnet.formats.cells.text import read_sheet

SUFFIXES = ".csv .tsv .txt .dat .log .lvm .prn .out .asc .xlsx .xlsm .xls .mat .npz .tdms .raw"
_OURS = (".toml", ".labnet")

Parts = dict[str, Callable[[], Sheet]]  # a file's sheets by name, each read when it is called


def natural(path: Path) -> list[str | int]:
    """An order with s2 before s10."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def expand(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """The files that names, folders and patterns stand for, and a warning of any passed over."""
    files, warnings = [], []
    for path in paths:
        if path.is_dir():
            with _reading(path, "folder"):
                inside = [p for p in path.iterdir() if p.is_file() and p.name[0] not in ".~"]
            found = [p for p in inside if p.suffix.lower() in SUFFIXES.split()]
            others = sorted(p.name for p in set(inside) - set(found) if p.suffix not in _OURS)
            if others:
                warnings.append(f"Not data by their names, and left out: {', '.join(others[:8])}.")
        elif not path.exists() and re.search(r"[*?[]", str(path)):
            found = [Path(name) for name in glob.glob(str(path)) if Path(name).is_file()]
        else:
            found = [path]
        if not found:
            raise InputError(f'{path} holds no data files. Name them, as in "data/*.csv".')
        files += sorted(found, key=natural)
    return files, warnings


def read_sheets(path: Path, kinds: Kinds | None = None, wanted: str = "") -> list[Sheet]:
    """The sheets whose names match `wanted`, or else the only one with samples."""
    parts = list_sheets(path, kinds)
    chosen = list(parts)
    if wanted and chosen != [""]:
        matching = [name for name in parts if fnmatchcase(name.casefold(), wanted.casefold())]
        chosen = [wanted] if wanted in parts else matching
    if not parts:
        raise InputError(f"{path} holds no samples in time. Export it again.")
    if not chosen or (len(chosen) > 1 and not wanted):
        names = ", ".join(f'"{name}"' for name in list(parts)[:20])
        raise InputError(
            f'{path} has samples in {names}. Choose with --sheet "{next(iter(parts))}", or take '
            'them all with --sheet "*".'
        )
    with _reading(path, "file"):
        return [_with_header(parts[name](), kinds) for name in chosen]


def list_sheets(path: Path, kinds: Kinds | None = None) -> Parts:
    with _reading(path, "file"):
        start = b""
        if path.is_file() and path.stat().st_size <= MAX_BYTES:  # or `open_text` says why not
            with path.open("rb") as file:
                start = file.read(1 << 16)
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as archive:
                is_arrays = all(name.endswith(".npy") for name in archive.namelist())
            return arrays.read_npz(path) if is_arrays else workbook.read(path, kinds)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            return workbook.read(path, kinds)
        if start.startswith(b"TDSm"):
            return tdms.read(path)
        if re.match(rb"MATLAB \d\.\d MAT", start) or (path.suffix == ".mat" and b"\0" in start[:4]):
            return arrays.read_mat(path)
        return spice.read(path, start) or {"": lambda: _read_text(path, kinds)}


def _read_text(path: Path, kinds: Kinds | None) -> Sheet:
    with open_text(path, limit=MAX_BYTES) as file:
        return read_sheet(file, Source(path), kinds)


def _with_header(sheet: Sheet, kinds: Kinds | None) -> Sheet:
    """Arrays can be named as the columns of a shots table are."""
    names = [cells.name for cells in sheet.columns.values()]
    is_table = not sheet.is_table and kinds and is_header(kinds(names))
    return replace(sheet, header=int(sheet.lines[0])) if is_table else sheet


@contextmanager
def _reading(path: Path, what: str) -> Iterator[None]:
    """The libraries fail on a damaged file in any number of ways, a panic in Rust among them."""
    try:
        yield
    except (LabnetError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = getattr(error, "strerror", None) or str(error)[:200] or type(error).__name__
        raise InputError(f"Cannot read {path}: {cause}. Check that the {what} is whole.") from error
