"""The old controller's set points travel with a record, from every kind of log."""

import pickle

import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

import dpc

FRAME = pandas.DataFrame(
    {"t": [0, 2, 4, 6], "valve": [9, 9, 12, 11], "flow": [1.0, 1.1, 1.4, 1.9], "aim": [1, 1, 2, 2]}
)
COLUMNS = {"inputs": "valve", "outputs": "flow", "time": "t", "set_points": "aim"}
RECORD = dpc.Trajectory(FRAME.valve, FRAME.flow, 2, set_points=FRAME.aim)


def as_tags(path):
    FRAME.melt("t", var_name="tag").sort_values("t").to_csv(path, index=False)


@pytest.mark.parametrize(
    ("name", "write", "options"),
    [
        ("log.csv", lambda path: FRAME.to_csv(path, index=False), {}),
        ("log.csv", lambda path: FRAME.to_csv(path, index=False), {"dt": 2}),
        ("log.xlsx", lambda path: FRAME.to_excel(path, index=False), {}),
        ("log.mat", lambda path: savemat(path, FRAME.to_dict("list")), {}),
        ("tags.csv", as_tags, {"tags": ["tag", "value"]}),
    ],
)
def test_every_format_gives_its_set_points(tmp_path, name, write, options):
    write(tmp_path / name)
    (record,) = dpc.read_log(tmp_path / name, **COLUMNS, **options)
    assert record.output_names == ["flow"] and record.set_points.tolist() == [[1, 1, 2, 2]]


@pytest.mark.parametrize("time", ["t", None])
def test_a_frame_gives_its_set_points(time):
    (record,) = dpc.from_frame(FRAME, **COLUMNS | {"time": time})
    assert record.set_points.tolist() == [[1, 1, 2, 2]]
    assert dpc.from_frame(FRAME, "valve", "flow")[0].set_points is None


def test_set_points_follow_slices_resampling_and_pickles():
    assert RECORD[1:3].set_points.tolist() == RECORD.resample(2).set_points.tolist() == [[1, 2]]
    assert_array_equal(pickle.loads(pickle.dumps(RECORD)).set_points, RECORD.set_points)
    assert RECORD.increments().set_points is None and not RECORD.set_points.flags.writeable


def test_set_points_that_do_not_go_with_the_outputs_are_refused():
    with pytest.raises(dpc.DataError, match="one for each output, so 1 of 4"):
        dpc.Trajectory(FRAME.valve, FRAME.flow, set_points=[1, 2, 3])
    with pytest.raises(dpc.DataError, match=r"set point of y\[0\] holds NaN at sample 2"):
        dpc.Trajectory(FRAME.valve, FRAME.flow, set_points=[1, 2, np.nan, 2])
    with pytest.raises(ValueError, match="one column for each output"):
        dpc.from_frame(FRAME, "valve", "flow", set_points=["aim", "t"])


def test_a_set_point_is_held_over_empty_cells(tmp_path):
    (tmp_path / "log.csv").write_text("u,y,r\n1,2,\n2,3,5\n3,4,\n4,5,6\n")
    (record,) = dpc.read_log(tmp_path / "log.csv", "u", "y", set_points="r")
    assert record.set_points.tolist() == [[5, 5, 5, 6]]
