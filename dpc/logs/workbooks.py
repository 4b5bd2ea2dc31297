"""A sheet of an xlsx, xls or ods file, as the lines that it would have as text."""

import contextlib
import inspect
import io
import re
import zipfile
from datetime import timedelta
from typing import Any

from python_calamine import CalamineWorkbook, PasswordError

from dpc.errors import DataError
from dpc.logs.columns import matches
from dpc.logs.error_cells import with_errors_as_switches, with_errors_as_text
from dpc.logs.header import LONGEST_PREAMBLE
from dpc.logs.numbers import decimal_mark
from dpc.logs.table import Cells

#: The most bytes that a workbook may unpack to.
LARGEST_UNPACKED = 512 * 2**20
#: The most cells in the rectangle that a sheet spans.
MOST_CELLS = 20_000_000

#: The first bytes of an xlsx or ods file.
_ZIP = b"PK\x03\x04"
#: The first bytes of an xls file.
_COMPOUND = b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
_ODS_PART = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)([ /][^>]*)?>")


def is_workbook(raw: bytes) -> bool:
    """Say whether the file `raw` starts as a workbook does."""
    return raw.startswith((_ZIP, _COMPOUND))


def sheet_lines(
    raw: bytes, sheet: str | int | None, names: list[str], decimal: str | None
) -> tuple[list[str], str | None]:
    """Return a line of cells between tabs for each row, and their decimal mark if it is known."""
    try:
        if raw.startswith(_ZIP):
            _require_small(zipfile.ZipFile(io.BytesIO(raw)))
            raw = with_errors_as_text(raw)
        rows = _rows(raw, sheet, names)
        if raw.startswith(_COMPOUND) and (marked := with_errors_as_switches(raw)) != raw:
            for row, twin in zip(rows, _rows(marked, sheet, names), strict=True):
                row[:] = [
                    "#N/A" if cell == "" != y else cell for cell, y in zip(row, twin, strict=True)
                ]
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # the reader's panics are no Exception
        locked = "EncryptedPackage".encode("utf-16-le") in raw
        if isinstance(error, PasswordError) or locked:
            raise DataError("it is protected by a password. Save a copy without one.") from None
        raise DataError(
            f"it is cut short or damaged ({error}). Save or copy it again as xlsx, xls, ods or "
            "CSV; unpack an archive first."
        ) from None
    mark = decimal or _mark_of_texts(rows)
    return ["\t".join([_spelled(cell, mark or ".") for cell in row]) for row in rows] + [""], mark


def _mark_of_texts(rows: list[list[Any]]) -> str | None:
    """Return "," if numbers that are stored as text in `rows` have a decimal comma; else None.

    They have the mark of the user's language, and the other numbers are then written alike.
    """
    column = Cells.of_texts(
        "", [cell.strip() for row in rows for cell in row if isinstance(cell, str) and cell]
    )
    with contextlib.suppress(DataError):  # the chosen columns alone will settle it, or raise
        if decimal_mark([column], column.at, "\t") == ",":
            return ","
    return None


def _rows(raw: bytes, sheet: str | int | None, names: list[str]) -> list[list[Any]]:
    """Return the rows of the `sheet`; by default the only one with cells, or with the `names`."""
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    titles = book.sheet_names
    if sheet is not None:
        places = (
            matches(sheet, titles)
            if isinstance(sheet, str)
            else [k for k in range(len(titles)) if sheet in (k, k - len(titles))]
        )
        if len(places) != 1:
            raise DataError(f"it has no sheet {sheet!r}; its sheets, from 0, are {titles}.")
        titles = [titles[places[0]]]
    filled = {title: cells for title in titles if (cells := _sheet_cells(book, title)).height}
    if len(filled) > 1 and names:
        filled = {
            title: cells for title, cells in filled.items() if _has_header(cells, names)
        } or filled
    if len(filled) != 1:
        problem = (
            f"its sheets {list(filled)} could each be meant"
            if filled
            else f"{titles} hold no cells"
        )
        raise DataError(f"{problem}. Choose one with sheet=.")
    return next(iter(filled.values())).to_python(skip_empty_area=False)


def _sheet_cells(book: Any, title: str) -> Any:
    """Return the sheet of `book` with this `title`."""
    # Later versions of the reader warn unless they are told whether to load merged ranges.
    has_choice = "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters
    return book.get_sheet_by_name(title, **({"load_merged_cells": False} if has_choice else {}))


def _has_header(sheet: Any, names: list[str]) -> bool:
    """Say whether one of the first rows of `sheet` holds all of the `names`."""
    rows = (
        [cell for cell in row if isinstance(cell, str)]
        for row in sheet.to_python(nrows=LONGEST_PREAMBLE)
    )
    return any(all(matches(name, row) for name in names) for row in rows)


def _spelled(value: Any, mark: str) -> str:
    """Return a cell's `value` as the text of a log with this decimal `mark`."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", mark)
    if isinstance(value, str):
        return " ".join(value.replace('"', "″").split())
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)


def _require_small(archive: zipfile.ZipFile) -> None:
    """Raise if the workbook `archive` unpacks to too many bytes, or a sheet spans too many cells.

    The reader holds a sheet's whole rectangle, however few of its cells are filled.
    """
    if sum(part.file_size for part in archive.infolist()) > LARGEST_UNPACKED:
        raise DataError("it unpacks to more than the limit of 512 MiB. Export the sheet as CSV.")
    for name in archive.namelist():
        cells = 0
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            places = _FILLED_CELL.findall(archive.read(name)) or [(b"A", b"1")]
            widest = max({letters for letters, _ in places}, key=lambda x: (len(x), x))
            width = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(widest)))
            cells = width * max(int(row) for _, row in places)
        elif name == "content.xml":
            cells = _ods_cells(archive.read(name))
        if cells > MOST_CELLS:
            raise DataError(
                f"a sheet spans {cells:,} cells, over the limit of {MOST_CELLS:,}. Clear any stray "
                "cell far from the table, or export the sheet as CSV."
            )


def _ods_cells(content: bytes) -> int:
    """Return the largest rectangle of any sheet. Rows and cells may be marked as repeated."""
    most = row = column = width = 0
    for kind, attributes in _ODS_PART.findall(content):
        repeated = re.search(rb'-repeated="(\d+)"', attributes)
        count = int(repeated[1]) if repeated else 1
        if kind == b"table":
            row = width = 0
        elif kind == b"table-row":
            row = row + count
            column = 0
        else:
            column += count
            if b"value-type" in attributes:
                width = max(width, column)
                most = max(most, row * width)
    return most
