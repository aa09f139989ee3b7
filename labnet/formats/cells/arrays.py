"""NumPy's .npz and MATLAB's .mat as a sheet: labnet's own export, or anyone's named arrays."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from labnet.errors import InputError
from labnet.formats.cells.settings import Setting, Settings, squeeze
from labnet.formats.cells.sheet import MAX_UNPACKED, Cells, Sheet, Source, too_large
from labnet.formats.cells.workbook import unpacked_size

_MAX_NESTING = 8
_EXPORTED = {"campaign", "nodes", "measured", "driven", "shot", "time", "y", "u", "x0", "flags"}


def read_npz(path: Path) -> dict[str, Callable[[], Sheet]]:
    with zipfile.ZipFile(path) as archive:
        unpacked_size(archive, path)
    try:
        with np.load(path, allow_pickle=False) as file:
            return {"": partial(_sheet, path, dict(file))}
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        message = f"{path} holds Python objects, which could run code. Save plain arrays."
        raise InputError(message) from None


def read_mat(path: Path) -> dict[str, Callable[[], Sheet]]:
    from scipy.io import loadmat, whosmat

    try:
        size = sum(8 * prod(shape) for _, shape, _ in whosmat(path))
    except NotImplementedError:
        raise InputError(f'{path} is of version 7.3. Save it with save(name, "-v7").') from None
    if size > MAX_UNPACKED:
        raise too_large(path, size)
    found = loadmat(path, simplify_cells=True)
    return {"": partial(_sheet, path, {k: v for k, v in found.items() if not k.startswith("__")})}


def _sheet(path: Path, arrays: Mapping[str, Any]) -> Sheet:
    source = Source(path, word="row")
    if arrays.keys() >= _EXPORTED:
        return Sheet.of_columns(source, list(_exported(arrays)), np.size(arrays["time"]))
    named = dict(_flattened(arrays, "", 0))
    times = [a for name, a in named.items() if squeeze(name) in ("t", "time") and a.ndim == 1]
    rows = len(times[0]) if times else max((n for a in named.values() for n in a.shape), default=0)
    columns, settings, others = [], [], []
    for name, array in named.items():
        if array.ndim == 0:
            settings.append(Setting(squeeze(name.rpartition(".")[2]), "", 1, {0: str(array)}))
        elif array.shape == (rows,) and array.dtype.kind != "c":
            columns.append(column_of((name,), array))
        elif array.ndim == 2 and rows in array.shape and array.dtype.kind != "c":
            across = array.T if len(array) == rows else array
            columns += [column_of((f"{name} {n}",), one) for n, one in enumerate(across, 1)]
        else:
            others.append(name)
    left_out = f"{path.name}: not {rows} real values long, and left out: {', '.join(others[:8])}."
    sheet = Sheet.of_columns(source, columns, rows)
    return replace(sheet, settings=Settings(tuple(settings)), warnings=(left_out,) * bool(others))


def column_of(headings: tuple[str, ...], array: np.ndarray) -> Cells:
    if array.dtype.kind == "m":
        return Cells((*headings, "(s)"), array=array / np.timedelta64(1, "s"))
    if array.dtype.kind in "biuf":
        return Cells(headings, array=array.astype(float))
    return Cells.of_texts(headings, array.astype(str).tolist())


def _flattened(value: Any, name: str, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays, with a structure's fields as "scope.time", or plain "time" if it is alone."""
    if _is_record(value):
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        for key, inner in value.items() if depth < _MAX_NESTING else ():
            has_fields = isinstance(inner, Mapping) or _is_record(inner)
            inner_name = name if len(value) == 1 and has_fields else f"{name}.{key}".lstrip(".")
            yield from _flattened(inner, inner_name, depth + 1)
    elif not isinstance(value, list):
        yield name, np.squeeze(value)


def _is_record(value: Any) -> bool:
    return isinstance(value, np.ndarray) and bool(value.dtype.names)


def _exported(arrays: Mapping[str, Any]) -> Iterator[Cells]:
    """The shots table that `labnet export` turned into these arrays."""

    def names(key: str) -> list[str]:
        return [str(name) for name in np.ravel(arrays.get(key, []))]

    shot = np.ravel(arrays["shot"]).astype(int)
    yield column_of(("shot",), shot)
    yield column_of(("time",), np.ravel(arrays["time"]))
    by_row = {
        "y": "measured",
        "u": "driven",
        "sd": "measured",
        "dose": "dosed",
        "duration": "dosed",
    }
    for kind, key in by_row.items():
        if kind in arrays:
            table = np.reshape(arrays[kind], (len(shot), len(names(key))))
            for node, values in zip(names(key), table.T, strict=True):
                yield column_of((f"{kind}:{node}",), values)
    for kind in filter(
        arrays.__contains__, ("x0", "start", "width", "timing", "aperture", "jitter")
    ):
        nodes = names("measured" if kind in ("aperture", "jitter") else "nodes")
        for node, values in zip(nodes, np.reshape(arrays[kind], (-1, len(nodes))).T, strict=True):
            texts = np.array([repr(v) if v == v else "?" for v in values.tolist()], dtype=object)
            yield Cells.of_texts((f"{kind}:{node}",), texts[shot - 1])
    flags = np.array(["", *names("flags")], dtype=object)
    yield Cells.of_texts(("flag",), flags[np.ravel(arrays["flag"]).astype(int)])
