"""From the bytes of a log to its lines."""

import codecs
import os
import re
from pathlib import Path

from dpc.errors import DataError

#: The most bytes in a log's file.
LARGEST_FILE = 256 * 2**20
#: The most characters in one line.
LONGEST_LINE = 100_000
#: The most lines in a log.
MOST_LINES = 5_000_000

_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"),
    *("cp932", "cp936", "cp949", "cp950", "cp850", "mac-roman"),
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the whole of a file of any format."""
    too_large = DataError("it is larger than the limit of 256 MiB. Split it, or use from_frame.")
    with Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size > LARGEST_FILE:
            raise too_large
        raw = file.read() if size else file.read(LARGEST_FILE + 1)  # a pipe states no size
    if len(raw) > LARGEST_FILE:
        raise too_large
    return raw


def lines_of(raw: bytes, encoding: str | None, names: list[str]) -> list[str]:
    """Return the lines; the last is empty after a final line break.

    `names` are expected among them.
    """
    text = _decode(raw, encoding, names).replace("\ufeff", "").rstrip("\x1a\0")
    head = text[:4096]
    is_hollow = head.count("\0") > len(head) / 2 and head.count("\n") < 4  # else they pad its texts
    if len(re.findall("[\x01-\x08]", head)) > len(head) / 100 or is_hollow:
        raise DataError(
            "it is not a text file. read_log also reads xlsx, xls, ods and MATLAB files; unpack an "
            "archive, and export any other format as CSV."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n", MOST_LINES + 1)
    if len(lines) > MOST_LINES + 1:
        raise DataError(f"it has more than the limit of {MOST_LINES} lines. Use from_frame.")
    half = LONGEST_LINE // 2  # a longer line covers one whole block of this size
    suspect = any(text.find("\n", k, k + half) < 0 for k in range(0, len(text) - half, half))
    if suspect and max(map(len, lines)) > LONGEST_LINE:
        raise DataError(
            f"it has a line of over {LONGEST_LINE} characters; a log has one sample per line."
        )
    return lines


def _decode(raw: bytes, encoding: str | None, names: list[str]) -> str:
    """Return `raw` as text, in the `encoding` or else in one that shows the expected `names`."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    odd = head[1::2].count(0)
    even = head[::2].count(0)
    if encoding is None and abs(odd - even) > len(head) // 4:  # UTF-16 without a mark
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise DataError(
                f"it is not {encoding} text ({error.reason}). Check encoding=."
            ) from None
    # Digits and separators are the same in every Windows code page; only names depend on it.
    heads = {page: raw[:100_000].decode(page, errors="replace") for page in _CODE_PAGES}
    heads["utf-8"] = raw[:100_000].decode(errors="replace")  # with a few garbled bytes
    page = max(heads, key=lambda page: sum(name in heads[page] for name in names))
    return raw.decode(page, errors="replace")
