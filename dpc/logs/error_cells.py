"""Making a spreadsheet's error cells, such as #N/A, readable.

The reader gives them as empty, and with `dt` an empty cell would hold the last value.
"""

import io
import re
import zipfile

_XLSX = re.compile(rb"""(<(?:\w+:)?c [^>]*?\bt=["'])e(?=["'])""")
_ODS = re.compile(rb'<table:table-cell [^>]*value-type="error"[^>]*?(/?)>')
#: An error among the records of an xls file: as a constant, and as a formula's result.
_XLS_CONSTANT = re.compile(rb"(\x05\x02\x08\x00.{6})[\x00\x07\x0f\x17\x1d\x24\x2a\x2b]\x01", re.S)
_XLS_RESULT = re.compile(rb"(\x06\x00.{8})\x02(?=.{5}\xff\xff)", re.S)


def with_errors_as_text(raw: bytes) -> bytes:
    """Return the xlsx or ods file `raw` with its error cells turned into text."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    changed = {}
    for name in archive.namelist():
        if name == "content.xml" or name.startswith("xl/worksheets/"):
            part = archive.read(name)
            if b'"error"' in part or b't="e"' in part or b"t='e'" in part:
                changed[name] = _ODS.sub(_as_ods_text, _XLSX.sub(rb"\1str", part))
    if not changed:
        return raw
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as written:
        for name in archive.namelist():
            written.writestr(name, changed.get(name) or archive.read(name))
    return copy.getvalue()


def _as_ods_text(cell: re.Match[bytes]) -> bytes:
    """Return the opening tag of a text cell "#N/A", in place of the ods error `cell`."""
    repeated = b"".join(re.findall(rb' table:number-columns-repeated="\d+"', cell[0]))
    text = b' office:value-type="string" office:string-value="#N/A"'
    return b"<table:table-cell" + repeated + text + cell[1] + b">"


def with_errors_as_switches(raw: bytes) -> bytes:
    """Return the xls file `raw` with its error cells turned into true-or-false cells.

    The format has no room for text there. Compare the result's cells with those of the original.
    """
    return _XLS_RESULT.sub(b"\\1\x01", _XLS_CONSTANT.sub(b"\\1\x01\x00", raw))
