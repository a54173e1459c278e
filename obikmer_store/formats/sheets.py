"""Reads sample sheets and metadata sheets, however a spreadsheet saved them. Every cell stays text."""

import csv
import io
import os
import re
import unicodedata
from typing import NamedTuple

from obikmer_store.arrays import PathLike
from obikmer_store.errors import InputError
from obikmer_store.formats.streams import STANDARD_INPUT, Stream
from obikmer_store.formats.text import plain_cell

MAX_SHEET_BYTES = 1 << 28
_SEPARATORS = "\t,;|"
# What Windows-1252 lacks; a word in another script; or UTF-8 for an accented letter amid other bytes.
_NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[\xc2\xc3][\xa1-\xbf]")


class Row(NamedTuple):
    """A row's line, and its cells by their header in lower case."""

    line: int
    cells: dict[str, str]


class Sample(NamedTuple):
    label: str | None
    path: str
    meta: dict[str, str]


def _read_text(path: str) -> tuple[str, str]:
    with Stream(path) as stream:
        raw = stream.read(MAX_SHEET_BYTES + 1)
    if len(raw) > MAX_SHEET_BYTES or b"\0" in raw.rstrip(b"\0"):
        raise InputError(stream.name, "this is not a text table of samples; save it as CSV")
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        if odd := _NOT_WESTERN.search(raw):
            line = len(raw[: odd.end()].splitlines())
            raise InputError(
                stream.name, "the text is neither UTF-8 nor Windows-1252; save it as UTF-8", line
            ) from None
        text = raw.decode("cp1252")
    return stream.name, text.rstrip("\x1a\0").replace("\ufeff", "")


def _split(name: str, text: str, separator: str, strict: bool = False) -> list[tuple[int, list[str]]]:
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, strict=strict
    )
    rows = []
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                rows.append(
                    (
                        reader.line_num,
                        [cell.strip() if separator == "\t" else plain_cell(cell.strip()) for cell in cells],
                    )
                )
    except csv.Error as error:
        if strict and "unexpected end" not in str(error):
            return _split(name, text, separator)
        raise InputError(
            name, f"cannot read the table ({error}); close the open quote", rows[-1][0] + 1 if rows else 1
        ) from None
    return rows


def _table(name: str, text: str, required: str) -> list[Row] | None:
    """The rows below the first line that has the `required` column; None if no line has."""
    lines = io.StringIO(text, newline=None).readlines()
    for top, line in enumerate(lines[:100]):
        splits = [
            (separator, next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), []))
            for separator in _SEPARATORS
        ]
        found = [
            (len(cells), s)
            for s, cells in splits
            if required in (cell.strip().lstrip("#").strip().lower() for cell in cells)
        ]
        if not found:
            continue
        (_, header), *body = _split(
            name, "\n" * top + "".join(lines[top:]), max(found, key=lambda pair: pair[0])[1], strict=True
        )
        keys = [cell.lower() for cell in [header[0].lstrip("#").strip(), *header[1:]]]
        if twice := [key for key in keys if key and keys.count(key) > 1]:
            raise InputError(name, f"the column {twice[0]!r} is there twice; rename one", top + 1)
        rows = []
        for number, cells in body:
            if any(cell and (i >= len(keys) or (i and not keys[i])) for i, cell in enumerate(cells)):
                raise InputError(
                    name, "a cell has no column name; name the column, or quote the cell", number
                )
            if [cell.lower() for cell in cells] != keys:  # sheets that were joined repeat their header
                rows.append(
                    Row(
                        number,
                        {key: cell for key, cell in zip(keys, cells + [""] * len(keys), strict=False) if key},
                    )
                )
        return rows
    return None


def read_metadata(path: PathLike) -> tuple[str, list[Row]]:
    """The sheet's name for messages, and its rows. Each has a `label`."""
    name, text = _read_text(os.fspath(path))
    rows = _table(name, text, "label")
    if rows is None:
        raise InputError(name, "no header with a column `label`; add one above the genomes' labels")
    return name, rows


def _resolve(folder: str, path: str) -> str:
    """The path as written, or else as Windows or macOS would have meant it."""
    spellings = [
        unicodedata.normalize(form, p) for p in (path, path.replace("\\", "/")) for form in ("NFC", "NFD")
    ]
    places = [os.path.join(folder, os.path.expanduser(spelling)) for spelling in (path, *spellings)]
    return next((place for place in places if os.path.exists(place)), places[0])


def read_samples(path: PathLike) -> list[Sample]:
    """The rows of a sheet with `path` and perhaps `label`, or the lines of a bare list of paths."""
    path = os.fspath(path)
    name, text = _read_text(path)
    folder = "" if path == STANDARD_INPUT or not os.path.isfile(path) else os.path.dirname(path)
    rows = _table(name, text, "path")
    hint = "paths are relative to the sheet" + (
        "" if rows else ", and a table needs a header with `label` and `path`"
    )
    if rows is None:
        lines = enumerate((line.strip() for line in io.StringIO(text, newline=None)), 1)
        rows = [
            Row(n, {"path": line[1:-1] if line[0] == line[-1] == '"' else line}) for n, line in lines if line
        ]
        rows = [
            row
            for row in rows
            if row.cells["path"][:1] != "#" or os.path.exists(_resolve(folder, row.cells["path"]))
        ]
    samples: list[Sample] = []
    known: dict[tuple[str, str], str] = {}
    for line, cells in rows:
        written, label = cells.pop("path"), cells.pop("label", None)
        if not written or label == "":
            raise InputError(name, f"the row has no {'label' if written else 'path'}; fill it in", line)
        if not os.path.exists(place := _resolve(folder, written)):
            raise InputError(name, f"there is no file {written!r}; {hint}", line)
        meta = {key: value for key, value in cells.items() if value}
        for key, value in meta.items():
            if label and known.setdefault((label, key), value) != value:
                raise InputError(name, f"{label!r} has two values for {key!r}; keep one", line)
        samples.append(Sample(label, place, meta))
    if not samples:
        raise InputError(name, "the sheet lists no files; add a row for each")
    return samples
