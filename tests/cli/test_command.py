"""The command gives what the library gives, and refuses in a few plain words."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from dpc.cli.wording import Wording
from testbed import reference
from testbed.compiling import STRICT
from tests.support import steps
from tests.support.command import OVEN, OVEN_LOG, dpc_command, write_log
from tests.support.marks import needs, needs_reference, sample

TUNE = f"tune oven.csv {OVEN} --bounds 0 100"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(OVEN_LOG, tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    """The folder and the outcome of the README's command."""
    folder = tmp_path_factory.mktemp("tuned")
    shutil.copy(OVEN_LOG, folder)
    return folder, dpc_command(f"tune {folder}/oven.csv {OVEN} --bounds 0 100 --out {folder}/oven")


def files():
    return sorted(path.name for path in Path().iterdir())


def assert_refused(outcome, *words):
    assert outcome.status == 1 and outcome.err.count("\n") == 1, outcome
    assert len(re.findall(r"\. [A-Z]", outcome.err)) <= 1, "more than two sentences"
    assert all(word in outcome.err for word in words), outcome.err
    assert not re.search(r"dpc\.\w|\w=|Traceback", outcome.err), outcome.err


def test_tune_writes_the_controller_that_the_library_gives(tuned):
    folder, outcome = tuned
    assert (outcome.status, outcome.err) == (0, "")
    assert "gain 1.5" in outcome.out and "Sensitivity:" in outcome.out and "\r" not in outcome.out
    log = dpc.read_log(OVEN_LOG, "heater", "temperature", "time", set_points="set_point")
    runs = [
        dpc.simulate(x, reference=120)
        for x in (dpc.load(folder / "oven.json"), dpc.tune(log, (0, 100)))
    ]
    assert_allclose(runs[0].inputs, runs[1].inputs, atol=1e-9)


def test_a_job_file_repeats_the_run_exactly_from_anywhere_and_is_left_as_it_is(tuned):
    shutil.copytree(tuned[0], "moved")
    job = Path("moved/oven.toml")
    job.write_text(text := f"# my note\n{job.read_text()}")
    Path("moved/oven.json").unlink()
    assert dpc_command("tune moved/oven.toml").status == 0
    assert Path("moved/oven.json").read_bytes() == (tuned[0] / "oven.json").read_bytes()
    assert job.read_text() == text
    assert_refused(dpc_command("tune moved/oven.toml --max-sensitivity 1.4"), "--out")


def test_a_job_file_takes_options_by_the_signals_names():
    u = np.array(
        [steps.bumps(60), np.roll(steps.bumps(60), 30), np.repeat([0, 3, 0], [45, 100, 155])]
    )
    y = [steps.oven(u[0]) + steps.oven(u[2], 0.5), steps.oven(u[1], -2) + steps.oven(u[0], 0.5)]
    noise = np.random.default_rng(0).normal(0, 0.03, np.shape(y))
    write_log("unit.csv", dpc.Trajectory(50 + u, y + noise, 2), ["a.MV", "b MV", "feed", "x", "y"])
    Path("unit.toml").write_text("""
        log = "unit.csv"
        time = "t"
        inputs = ["a.MV", "b MV"]
        outputs = ["x", "y"]
        disturbances = "feed"
        integrating = []
        known."b MV".x = 0
        past = 20
        input_travel = "none"
        y_bounds.y = [-inf, 30]
        [u_bounds]
        "b MV" = [10, 90]
        "a.MV" = [0, 100]
    """)
    assert dpc_command("tune unit.toml --out again/unit").status == 0
    controller = dpc.load("again/unit.json")
    assert controller.limits("u_bounds").tolist() == [[0, 10], [100, 90]]
    assert controller.limits("y_bounds")[1].tolist() == [np.inf, 30]
    assert (controller.past, controller.input_travel) == (20, None)
    assert controller.layout.disturbance_names == ("feed",)
    assert controller.identification.effects["b MV", "x"].gain == 0
    given, written = (tomllib.loads(Path(x, "unit.toml").read_text()) for x in (".", "again"))
    assert (given | {"log": "../unit.csv"}).items() <= written.items()
    assert "Settling of y" in Path("again/unit.html").read_text()


def test_identify_writes_only_a_report():
    outcome = dpc_command("identify oven.csv --time 0 --inputs 1 --outputs 2 --set-points 3")
    assert outcome.status == 0 and "heater on temperature: gain 1.5" in outcome.out
    assert files() == ["oven.csv", "oven.html"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (TUNE.replace("heater", "heat"), ["'heat'", "'heater', 'temperature'"]),
        (TUNE.replace("oven.csv", "none.csv"), ["none.csv", "No such file"]),
        (TUNE.replace("0 100", "100 0"), ["--bounds is empty"]),
        (f"{TUNE} --max-sensitivity 0.5", ["--max-sensitivity"]),
        (f"{TUNE} --time-unit days", ["--time-unit must be one of"]),
        (f"{TUNE} --span -3", ["span"]),
        (f"{TUNE} --out oven.csv/x", ["oven.csv"]),
        ("export oven.csv", ["not JSON"]),
    ],
)
def test_a_wrong_flag_is_refused_by_name_and_writes_nothing(line, words):
    assert_refused(dpc_command(line), *words)
    assert files() == ["oven.csv"]


@pytest.mark.parametrize(
    ("added", "words"),
    [
        ("setling_time = 300", ["'setling_time'", "'settling_time'"]),
        ("y_bounds.temprature = [0, 200]", ["'temprature'", "'temperature'"]),
        ("y_bounds.temperature = 200", ["[lower, upper]"]),
        ("input_travel = true", ["input_travel must hold numbers"]),
        ("known = 3", ["known.valve.level"]),
        ('horizon = "long"', ["horizon must be an integer"]),
        ("what is this", ["not valid TOML", "line 12"]),
    ],
)
def test_a_wrong_job_file_is_refused_by_its_key(tuned, added, words):
    Path("job.toml").write_text((tuned[0] / "oven.toml").read_text() + added)
    outcome = dpc_command("tune job.toml")
    assert outcome.status == 1 and all(word in outcome.err for word in words), outcome
    assert files() == ["job.toml", "oven.csv"]


def test_a_changed_log_is_noted(tuned):
    shutil.copy(tuned[0] / "oven.toml", ".")
    Path("oven.csv").write_text(OVEN_LOG.read_text() + "\n")
    assert "The log has changed" in dpc_command("identify oven.toml").err


@pytest.mark.parametrize(
    ("added", "lost"),
    [("y_bounds = [0, 200]", "'y_bounds'"), ("# mine", "comments"), ("[modbus]", "all")],
)
def test_what_a_user_wrote_in_a_job_file_is_not_replaced(tuned, added, lost):
    Path("oven.toml").write_text(text := (tuned[0] / "oven.toml").read_text() + added)
    assert_refused(dpc_command(TUNE), lost, "--out")
    assert Path("oven.toml").read_text() == text


def test_a_flag_beside_a_job_file_changes_that_file(tuned):
    Path("oven.toml").write_text((tuned[0] / "oven.toml").read_text() + "du_bounds = [-0.1, 0.1]")
    assert dpc_command("tune oven.toml --max-sensitivity 1.4").status == 0
    settings = tomllib.loads(Path("oven.toml").read_text())
    assert (settings["max_sensitivity"], settings["du_bounds"]) == (1.4, [-0.1, 0.1])
    # The report's error is that of the loop with its slow valve, and no free PID stands beside it.
    page = Path("oven.html").read_text(encoding="utf-8")
    controller = dpc.load("oven.json")
    rest = controller.identification.rest[1]
    run = dpc.simulate(controller, reference=rest, load=-5, steps=2000)
    (shown,) = re.findall(r"as an area \(temperature × (\w+)\)</th><td>([\d.]+)</td></tr>", page)
    area = float(shown[1]) * {"s": 1, "min": 60}[shown[0]]
    assert area == pytest.approx(np.abs(run.outputs - rest).sum(), rel=0.02)


def test_a_log_is_never_replaced_by_a_result():
    shutil.copy("oven.csv", "data.json")
    assert_refused(dpc_command(TUNE.replace("oven.csv", "data.json")), "would replace the log")


def test_a_refused_log_gets_a_report_and_advice_that_works():
    write_log("late.csv", steps.logged(np.full(150, 10.0), steps.oven(np.full(150, 10.0)), 0.02))
    line = "tune late.csv --time t --inputs 1 --outputs 2 --bounds 0 100"
    assert_refused(dpc_command(line), "--initial-input")
    assert files() == ["late.csv", "late.html", "oven.csv"]
    assert "This run gives no model" in Path("late.html").read_text()
    resting = np.loadtxt("late.csv", delimiter=",", skiprows=1)[0, 1] - 10
    assert dpc_command(f"{line} --initial-input {resting}").status == 0


@pytest.mark.parametrize("line", ["", "tune", "tune oven.csv --inputs heater", "fly", f"{TUNE} -x"])
def test_wrong_usage_has_status_2(line):
    outcome = dpc_command(line)
    assert outcome.status == 2 and "usage:" in outcome.err


@pytest.mark.parametrize("command", ["", "identify", "tune", "export", "run", "check"])
def test_each_help_has_an_example(command):
    outcome = dpc_command(f"{command} --help")
    assert outcome.status == 0 and f"example:\n  dpc {command}" in outcome.out


def test_the_module_runs_as_the_command_in_a_plain_pipe():
    command = [sys.executable, "-m", "dpc"]
    root = str(OVEN_LOG.parents[1])
    options = {"capture_output": True, "env": {"PYTHONIOENCODING": "ascii", "PYTHONPATH": root}}
    outcome = subprocess.run([*command, "identify", "oven.csv", *OVEN.split()], **options)
    assert (outcome.returncode, outcome.stderr) == (0, b"")
    assert dpc_command("--version").out == f"dpc {dpc.__version__}\n"


@needs("gcc")
def test_export_writes_c_that_compiles_whatever_the_files_name(tuned):
    shutil.copy(tuned[0] / "oven.json", "2. Öfen (neu).json")
    assert dpc_command("export --dtype float --out fw", "2. Öfen (neu).json").status == 0
    subprocess.run(["gcc", *STRICT, "-c", "fw/controller_2_Ofen_neu.c"], check=True)
    dpc.PID(1, dt=1).save("pid.json")
    assert_refused(dpc_command("export pid.json"), "holds a PID")


@pytest.mark.parametrize(
    ("message", "with_flags", "with_job"),
    [
        ("Give tune sample_time=0.5.", "Give --sample-time 0.5.", "Give sample_time = 0.5."),
        ('Pass decimal=",".', 'Pass --decimal ",".', 'Pass decimal = ",".'),
        (
            "Say integrating=['a', 'b'].",
            "Say --integrating 'a' 'b'.",
            "Say integrating = ['a', 'b'].",
        ),
        ("Or integrating=[].", "Or --integrating alone.", "Or integrating = []."),
        ("Another R_rate helps in time.", "Another R_rate (in the job file) helps in time.", None),
        ("Its columns are ['time_unit', 'dt'].", None, None),
        ("dt.csv and set_points are names here.", None, None),
    ],
)
def test_messages_name_what_the_user_types(message, with_flags, with_job):
    assert Wording(False, ["set_points"])(message) == (with_flags or message)
    assert Wording(True, ["set_points"])(message) == (with_job or message)


MEASURED = [
    "refinery/flow_day_1.txt --time 0 --inputs 1 --outputs 2 --set-points 3 --bounds 0 100",
    "building.csv --time 0 --inputs Ph --disturbances Ta --outputs Ti --bounds 0 160",
    "exchanger.dat --dt 1 --inputs 1 --outputs 2 --bounds 0.1 0.7",
    "dryer.dat --inputs 0 --outputs 1 --bounds 0 10",
    "tclab_prbs.csv --time t --inputs Q1 Q2 --outputs T1 T2 --bounds 0 100 --sample-time 10",
]


@needs_reference
@needs("gcc")
@pytest.mark.parametrize("arguments", sample(MEASURED, 0, 1))
def test_a_measured_log_goes_to_a_report_and_to_c(arguments):
    assert dpc_command(f"tune {reference.FOLDER}/data/{arguments} --out plant").status == 0
    assert dpc_command("export plant.json").status == 0
    subprocess.run(["gcc", *STRICT, "-c", "plant.c"], check=True)
    assert Path("plant.html").stat().st_size < 2e6
