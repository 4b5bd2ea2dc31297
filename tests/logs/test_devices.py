"""Logs of particular devices and programs, and text in columns that were not chosen."""

import warnings

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

import dpc

U, Y = np.random.default_rng(0).uniform(1, 9, (2, 200)).round(3)
ROWS = list(enumerate(zip(U, Y, strict=True)))


@pytest.fixture
def read(tmp_path):
    def read(lines, *columns, **options):
        (tmp_path / "log").write_text("\n".join(lines) + "\n")
        return dpc.read_log(tmp_path / "log", *columns, **options)

    return read


def assert_whole(records, dt):
    (record,) = records
    assert_array_equal([record.inputs[0], record.outputs[0]], [U, Y])
    assert record.dt == (dt and pytest.approx(dt))


def timed(name, times, separator=","):
    rows = [(name, "u", "y"), *zip(times, U, Y, strict=False)]
    return [separator.join(map(str, row)) for row in rows]


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        *(("Seconds of day", 1), ("Time of day", 1), ("ms_of_day", 1e-3), ("DayTime", 1)),
        *(("time_of_day_ms", 1e-3), ("hours since start", 3600), ("Time [s] day 2", 1)),
        *(("Time H1", 1), ("min_time", 1), ("ms_time", 1e-3), ("time2_ms", 1e-3), ("t [d]", 86400)),
        *(("t [10 ms]", 0.01), ("t (0.1 s)", 0.1), ("t [1/100 s]", 0.01), ("ticks_100us", 1e-4)),
        *(("t in 15 min", 900), ("t [10^-3 s]", 1e-3), ("t [x10ms]", 0.01), ("t [1e-3 s]", 1e-3)),
    ],
)
def test_a_unit_is_taken_only_from_what_plainly_is_one(read, name, seconds):
    assert_whole(read(timed(name, range(0, 400, 2), ";"), "u", "y", 0), 2 * seconds)


@pytest.mark.parametrize("name", ["t [s/10]", "Timer 2 ms", "days_seconds"])
def test_an_unclear_unit_is_asked_for(read, name):
    with pytest.raises(dpc.DataError, match="unclear. Pass time_unit"):
        read(timed(name, range(200)), "u", "y", 0)
    assert_whole(read(timed(name, range(200)), "u", "y", 0, "ms"), 1e-3)


@pytest.mark.parametrize("step", [0.125, 1, 60, 3600])
def test_matlabs_datenum_is_not_taken_for_seconds_in_silence(tmp_path, step):
    savemat(tmp_path / "log.mat", {"t": 739252 + np.arange(200) * step / 86400, "u": U, "y": Y})
    with pytest.warns(dpc.DataWarning, match="datenum"):
        dpc.read_log(tmp_path / "log.mat", "u", "y", "t")


def test_ros_counts_nanoseconds_in_a_simulator_too(read):
    lines = timed("%time", 20_000_000 * np.arange(200))
    assert_whole(read(["%time,field.x,field.z", *lines[1:]], 1, 2, "%time"), 0.02)


def test_the_design_days_of_energyplus_are_records_of_their_own(read):
    days = "01/21", "07/21", "01/01", "01/02"
    times = [f" {day}  {hour:02}:00:00" for day in days for hour in range(1, 25)]
    with pytest.warns(dpc.DataWarning, match="gap in time"):
        assert list(map(len, read(timed("t", times), "u", "y", "t"))) == [24, 24, 48]


@pytest.mark.parametrize("place", [0, 77])
@pytest.mark.parametrize(
    ("day", "damaged"),
    [
        ("", "0910:00"),
        ("", "09:1:0"),
        ("2024-03-01 ", "24-03-"),
        ("01.03.2024 ", "91.03.2024 09:10:00"),
    ],
)
def test_one_damaged_time_costs_one_line(read, day, damaged, place):
    times = [f"{day}09:{10 + k // 30}:{2 * k % 60:02}" for k in range(200)]
    times[place] = damaged
    with pytest.warns(dpc.DataWarning, match=f"line {place + 2}"):
        records = read(timed("t", times), "u", "y", "t")
    assert_array_equal(np.hstack([x.outputs[0] for x in records]), np.delete(Y, place))


@pytest.mark.parametrize("padding", [lambda k: 5 * (k % 40 == 7), lambda k: 77])
def test_a_text_padded_with_nuls_is_no_damage(read, padding):
    lines = [f"{k};RUN{chr(0) * padding(k)};{u};{y}" for k, (u, y) in ROWS]
    assert_whole(read(["t;state;u;y", *lines], "u", "y", "t"), 1)


@pytest.mark.parametrize("place", [0, 40, 199])
@pytest.mark.parametrize("note", ["#2 pump on", "% of flow", "// check"])
def test_a_note_in_the_first_column_does_not_hide_its_row(read, note, place):
    lines = [f"{note * (k == place)},{u},{y}" for k, (u, y) in ROWS]
    assert_whole(read(["note,u,y", *lines[:9], "# a comment", *lines[9:]], "u", "y"), None)


def test_a_stray_cell_far_below_does_not_hide_the_table(tmp_path):
    book = openpyxl.Workbook()
    for row in [("u", "y"), *zip(U, Y, strict=True)]:
        book.active.append(row)
    book.active["C65536"] = "x"
    book.save(tmp_path / "log.xlsx")
    assert_whole(dpc.read_log(tmp_path / "log.xlsx", "u", "y"), None)


def labview(segments=1, columns="No", mark="."):
    lines = ["LabVIEW Measurement\t", f"Decimal_Separator\t{mark}", f"X_Columns\t{columns}"]
    for part in np.split(np.arange(200), segments):
        lines += ["***End_of_Header***\t"] * (0 in part) + ["\t", "Channels\t2\t\t"]
        lines += [f"Samples\t{len(part)}\t{len(part)}\t", "X0\t0.0E+0\t0.0E+0\t"]
        lines += ["Delta_X\t0.1\t0.1\t", "***End_of_Header***\t\t\t"]
        if columns == "No":
            lines += ["X_Value\tu\ty\tComment", *(f"\t{U[k]:.6f}\t{Y[k]:.6f}" for k in part)]
        else:
            lines += ["X_Value\tu\tX_Value\ty\tComment"]
            lines += [f"{k / 10:.6f}\t{U[k]:.6f}\t{k / 10:.6f}\t{Y[k]:.6f}" for k in part]
    return [line.replace(".", mark) for line in lines]


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(
    ("columns", "choice"),
    [("No", (1, 2)), ("No", ("u", "y")), ("No", ("u", "y", 0)), ("Multi", ("u", "y", "X_Value"))],
)
def test_labview_gives_its_samples_and_their_rate(read, columns, choice, mark):
    assert_whole(read(labview(1, columns, mark), *choice), 0.1)


def test_the_settings_between_labviews_segments_are_no_samples(read):
    with pytest.warns(dpc.DataWarning, match="split there"):
        records = read(labview(2), "u", "y")
    assert_array_equal([x.outputs[0] for x in records], Y.reshape(2, 100))


@pytest.mark.parametrize("bed", ["", "heater_bed: target=0 temp=21.0 pwm=0.000 "])
def test_klippers_statistics_are_read_among_its_other_lines(read, bed):
    lines = [f"max_accel = {k}" for k in range(1500)]
    for k, (u, y) in ROWS:
        printing = f"sd_pos={k} " * (k > 50)
        lines += [f"Stats {100.5 + k}: gcodein=0  {printing}{bed}extruder: temp={y} pwm={u}"]
        lines += ["Receive: 12 0.5 0.4"] * (k % 7 == 0)
    assert_whole(read(lines, "extruder.pwm", "extruder.temp", "Stats"), 1)
    if not bed:
        assert_whole(read(lines, "pwm", "temp", "Stats"), 1)


@pytest.mark.parametrize("before", [" ", "ok ", "Recv:  ", "[10:{:02}:{:02}] "])
def test_marlins_temperatures_are_read_among_its_other_lines(read, before):
    lines = []
    for k, (u, y) in ROWS:
        start = before.format(*divmod(k, 60))
        lines += [f"{start}T:{y} /200.00 B:21.00 /0.00 @:{u} B@:0", *[f"{start}ok"] * (k % 3)]
    timing = {"time": "time"} if "[" in before else {"dt": 1}
    assert_whole(read(lines, "@", "T", **timing), 1)
    assert np.all(read(lines, "T.target", "B", **timing)[0].inputs == 200)


def test_a_cut_report_of_marlins_is_a_hole(read):
    lines = [f" T:{y} /200.00 @:{u}" for _, (u, y) in ROWS]
    lines[50] = lines[50][:6]
    with pytest.warns(dpc.DataWarning, match="damaged line in line 51"):
        assert list(map(len, read(lines, "@", "T", dt=1))) == [50, 149]


@pytest.mark.parametrize("mark", ".,")
def test_a_labview_channel_may_have_a_space_in_its_name(read, mark):
    lines = [x.replace("\ty\t", "\tair temp\t") for x in labview(2, "Multi", mark)]
    with warnings.catch_warnings(action="ignore"):
        records = read(lines, "u", "air temp", "X_Value")
    assert_array_equal(np.hstack([x.outputs[0] for x in records]), Y)


def test_klippers_statistics_may_gain_a_field_after_many_other_lines(read):
    lines = []
    for k, (u, y) in ROWS:
        lines += [f"option = {j}" for j in range(1300 * (k == 20))]
        lines += [f"Stats {k}.0: gcodein=0 {f'sd_pos={k} ' * (k >= 20)}extruder: temp={y} pwm={u}"]
    assert_whole(read(lines, "pwm", "temp", "Stats"), 1)


@pytest.mark.parametrize("repeats", [2, 5])
def test_times_that_repeat_unevenly_name_a_remedy_that_works(read, repeats):
    times = np.cumsum(np.random.default_rng(0).random(200) < 0.8 / repeats) * 3
    lines = ["t,u,y", *(f"{times[k]},{u},{y}" for k, (u, y) in ROWS)]
    with pytest.raises(dpc.DataError, match="dt="):
        read(lines, "u", "y", "t")
    with warnings.catch_warnings(action="ignore"):
        assert read(lines, "u", "y", "t", dt=3)[0].dt == 3
