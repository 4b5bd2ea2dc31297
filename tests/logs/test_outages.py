"""With `dt`, an outage or a change of clocks is a hole, and is never filled in."""

import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from numpy.testing import assert_array_equal
from scipy.io import savemat

import dpc

U, Y = np.random.default_rng(0).uniform(1, 9, (2, 100)).round(5)


def read(folder, kind, lost):
    """Samples at whole seconds, where the output is `lost` at some."""
    path, frame = folder / f"log.{kind}", pd.DataFrame({"t": range(100), "u": U, "y": Y})
    frame.loc[lost, "y"] = np.nan
    rows = [["t", "u", "y"], *frame.astype(object).fillna("#N/A").to_numpy().tolist()]
    if kind == "frame":
        return dpc.from_frame(frame, "u", "y", "t", dt=1)
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)  # which makes an error cell of #N/A
        book.save(path)
    elif kind == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("log")
        for i, j in np.ndindex(101, 3):
            cell = rows[i][j]
            sheet.row(i).set_cell_error(j, 42) if cell == "#N/A" else sheet.write(i, j, cell)
        book.save(path)
    elif kind == "ods":
        frame.fillna(-777).to_excel(path, index=False, engine="odf")
        with zipfile.ZipFile(path) as file:
            parts = {name: file.read(name) for name in file.namelist()}
        error = b'office:value-type="string" office:string-value="" calcext:value-type="error"'
        number = b'office:value-type="float" office:value="-777.0"'
        assert number in parts["content.xml"]
        parts["content.xml"] = parts["content.xml"].replace(number, error)
        with zipfile.ZipFile(path, "w") as file:
            for name, part in parts.items():
                file.writestr(name, part)
    elif kind == "mat":
        savemat(path, {name: x.to_numpy() for name, x in frame.items()})
    else:
        (frame.dropna() if kind == "rows" else frame).to_csv(path, index=False)
    return dpc.read_log(path, "u", "y", "t", dt=1)


@pytest.mark.parametrize(
    ("kind", "lost"),
    [
        *((x, range(38, 68)) for x in ("xlsx", "xls", "ods", "mat", "frame", "blanks", "rows")),
        *((x, range(38, 39)) for x in ("xlsx", "xls", "ods", "mat", "frame")),
    ],
)
def test_an_outage_is_a_hole(tmp_path, kind, lost):
    with pytest.warns(dpc.DataWarning, match="missing value"):
        before, after = read(tmp_path, kind, list(lost))
    assert_array_equal(before.outputs[0], Y[:38])
    assert_array_equal(after.outputs[0], Y[lost.stop :])


def test_signals_that_report_on_change_may_rest(tmp_path):
    """The input wherever it is, and the output at the end of its range."""
    u, y = U.copy(), Y.copy()
    u[20:50], y[60:90] = u[20], 0
    frame = pd.DataFrame({"u": u, "y": y})
    frame.where(frame.diff() != 0).to_csv(tmp_path / "log.csv", index_label="t")
    (record,) = dpc.read_log(tmp_path / "log.csv", "u", "y", "t", dt=1)
    assert_array_equal([record.inputs[0], record.outputs[0]], [u, y])


@pytest.mark.parametrize(
    ("start", "step"), [((3, 30), 600), ((3, 30), 3600), ((10, 26), 3600), ((3, 29), 7200)]
)
def test_a_change_of_clocks_neither_invents_a_sample_nor_drops_one_in_silence(
    tmp_path, start, step
):
    first, zone = datetime(2024, *start, 20, tzinfo=UTC), ZoneInfo("Europe/Berlin")
    times = [f"{(first + timedelta(0, step * k)).astimezone(zone):%F %T}" for k in range(100)]
    pd.DataFrame({"t": times, "u": U, "y": Y}).to_csv(tmp_path / "log.csv", index=False)
    with pytest.warns(dpc.DataWarning, match="split there"):
        records = dpc.read_log(tmp_path / "log.csv", "u", "y", "t", dt=step)
    assert len(records) == 2 and sum(map(len, records)) >= 98
    for record in records:
        assert np.all(np.diff([U.tolist().index(x) for x in record.inputs[0]]) == 1)
