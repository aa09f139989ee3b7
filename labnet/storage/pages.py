"""Reading rows straight from a SQLite file's pages, for when SQLite itself refuses the file.

Every leaf page is read on its own, so the loss of an index, of a tree's root or of the file's end
costs only the rows that lay there. The layout is that of https://www.sqlite.org/fileformat2.html.
"""

import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

from labnet.storage.run_lock import beside

_USUAL_PAGE = 4096  # bytes
_FILE_HEADER = 100
_TABLE_LEAF = 13
_WAL_HEADER, _FRAME_HEADER = 32, 24
_INTEGER_BYTES = (0, 1, 2, 3, 4, 6, 8)  # by serial type

Row = tuple[Any, ...]


def surviving_rows(path: Path) -> Iterator[tuple[int, Row]]:
    """The rowid and values of each row that can still be read, of whatever table."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        stated = int.from_bytes(file.read(18)[16:])
        size = stated if stated >= 512 and stated.bit_count() == 1 else _USUAL_PAGE
        length = path.stat().st_size
        places = {n + 1: (file, n * size) for n in range(-(-length // size))}
        with suppress(FileNotFoundError):
            wal = stack.enter_context(beside(path, "-wal").open("rb"))
            places |= {number: (wal, at) for number, at in _committed_frames(wal, size).items()}

        def page(number: int) -> bytes:
            source, at = places[number]
            source.seek(at)
            return source.read(size)

        for number in sorted(places):
            data, start = page(number), _FILE_HEADER * (number == 1)
            if (int.from_bytes(data[start : start + 1]) ^ _TABLE_LEAF).bit_count() > 1:
                continue  # one bit off, it may be a leaf, and otherwise yields no row
            cells = min(int.from_bytes(data[start + 3 : start + 5]), size // 4)
            pointers = range(start + 8, start + 8 + 2 * cells, 2)
            for at in dict.fromkeys(int.from_bytes(data[p : p + 2]) for p in pointers):
                with suppress(LookupError, ValueError, struct.error):
                    rowid, payload = _cell(data, at, size, page)
                    yield rowid, _record(payload)


def _committed_frames(wal: IO[bytes], size: int) -> dict[int, int]:
    """Where the write-ahead log holds a newer copy of a page."""
    committed: dict[int, int] = {}
    salts, pending = wal.read(_WAL_HEADER)[16:24], {}
    while len(frame := wal.read(_FRAME_HEADER + size)) == _FRAME_HEADER + size:
        if frame[8:16] != salts:  # left from before the log began again
            break
        pending[int.from_bytes(frame[:4])] = wal.tell() - size
        if any(frame[4:8]):
            committed |= pending
            pending = {}
    return committed


def _cell(data: bytes, at: int, size: int, page: Callable[[int], bytes]) -> tuple[int, bytes]:
    length, at = _varint(data, at)
    rowid, at = _varint(data, at)
    local, most, least = length, size - 35, (size - 12) * 32 // 255 - 23
    if length > most:
        local = least + (length - least) % (size - 4)
        local = local if local <= most else least
    payload = bytearray(data[at : at + local])
    following, visited = int.from_bytes(data[at + local : at + local + 4]), set()
    while len(payload) < length:
        if following in visited or length == local:
            raise ValueError("the row breaks off")
        visited.add(following)
        overflow = page(following)
        following = int.from_bytes(overflow[:4])
        payload += overflow[4:]
    return rowid, bytes(payload[:length])


def _record(payload: bytes) -> Row:
    body, at = _varint(payload, 0)
    end, values = body, list[Any]()
    while at < end:
        serial, at = _varint(payload, at)
        width = (serial - 12) // 2 if serial >= 12 else (*_INTEGER_BYTES, 8, 0, 0)[serial]
        raw, body = payload[body : body + width], body + width
        if serial >= 12:
            values.append(raw.decode(errors="replace") if serial % 2 else raw)
        elif serial == 7:
            values.append(struct.unpack(">d", raw)[0])
        elif serial in (0, 8, 9):
            values.append(serial - 8 if serial else None)
        else:
            values.append(int.from_bytes(raw, signed=True))
    if body != len(payload):
        raise ValueError("the values do not fill the row")
    return tuple(values)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends. No number in a run needs the ninth byte."""
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    raise ValueError("the number is too long")
