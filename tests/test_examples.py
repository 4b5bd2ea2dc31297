"""Every example runs, and prints and saves what it should."""

import itertools
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import dpc
from testbed import compiling, reference
from tests.support.command import OVEN, OVEN_LOG, dpc_command, started
from tests.support.marks import needs, needs_reference

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert list(tmp_path.glob("output/**/*.png"))
        return capsys.readouterr().out

    return run


def numbers(printed, start):
    line = next(line for line in printed.splitlines() if line.startswith(start))
    return [float(x) for x in re.findall(r"\d+\.\d+(?:e-\d+)?", line)]


def test_no_example_is_left_untested():
    own = Path(__file__).read_text()
    assert [path.name for path in EXAMPLES.glob("*.py") if f'"{path.stem}"' not in own] == []


@pytest.mark.thorough
def test_the_quick_start_goes_from_a_log_to_c(run, tmp_path):
    assert "stable on 100 %" in run("quick_start") and (tmp_path / "output" / "oven.c").exists()


def test_the_explicit_law_controls_the_plant_with_33_regions(run):
    printed = run("explicit_law")
    assert "33 regions" in printed and "passed" in printed
    assert numbers(printed, "Closed loop")[1] < 1e-3


def test_the_papers_first_example_prints_its_numbers(run):
    printed = run("paper_scalar")
    assert "H = [[1.75, 2.5], [2.5, 3.75]]" in printed and "5 for MPC, 5 for DPC" in printed
    assert "F = [[-1.34, 8.04], [-1.96, 11.76]]" in printed


def test_the_papers_second_example_prints_its_numbers(run):
    printed = run("paper_double_integrator")
    assert printed.count(" 33 regions") == 5 and "l = 11, nu = 7, mu = 5" in printed


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["conical_tank", "ship"])
def test_a_schedule_beats_one_linear_controller(run, name):
    linear, scheduled = numbers(run(name), "Cost")
    assert scheduled < 0.8 * linear


def test_a_disturbance_leaves_no_offset_and_no_bound_is_passed(run):
    printed = run("tracking")
    for start in ("Mean steady error", "Largest input", "Largest move"):
        found, allowed = numbers(printed, start)
        assert found <= allowed


@needs("cc")
def test_the_compiled_controller_follows_python_and_the_set_point(run):
    printed = run("firmware")
    assert numbers(printed, "Largest difference")[0] < 1e-4
    assert numbers(printed, "Final error")[0] < 0.02


# A board whose pins lead to the example's fan. It prints the speed at the end of each set point.
BOARD = r"""
#include <stdio.h>
enum { A0, A1 };
static unsigned long now;
static double lag, speed, duty;
static const int WANTED[] = {300, 700, 0, 1023, 1023};
static unsigned long millis() { return now; }
static int sensor() { return now < 80000 ? (int)(speed + 0.5) : 1023; } // then its wire breaks
static int analogRead(int pin) { return pin == A0 ? sensor() : WANTED[now / 20000]; }
static void analogWrite(int, int value) { duty = value; }
#include "fan.ino"

int main()
{
    setup();
    for (now = 0; now < 100000; now++) {
        loop();
        lag += (3.6 * duty - lag) / 300;
        speed += (lag - speed) / 1000;
        if (now % 20000 == 19999) printf("%f\n", speed);
    }
}
"""


@needs("g++")
@needs("avr-g++")
def test_the_arduino_sketch_builds_for_an_uno_and_holds_the_speed(run, tmp_path):
    assert numbers(run("arduino"), "Proven error")[0] < 0.255
    folder = tmp_path / "output" / "fan"
    (folder / "board.cpp").write_text(BOARD)
    sources = ["-Wall", "-Wextra", "-Werror", "board.cpp", "fan.c", "-o", "board"]
    compiling.run(folder, "avr-g++", "-mmcu=atmega328p", "-Os", *sources)
    compiling.run(folder, "g++", *sources)
    speeds = [float(x) for x in compiling.run(folder, "./board").split()]
    assert speeds == pytest.approx([300, 700, 0, 3.6 * 255, 0], abs=3)


def test_a_simulated_log_gives_a_verified_law(run):
    printed = run("from_log")
    assert min(numbers(printed, "Validation fit")) > 90 and "Verification passed" in printed
    assert "stable on 100 %" in printed
    assert numbers(printed, "Error that a lasting load leaves")[0] < 0.01


@pytest.mark.thorough
def test_the_log_of_a_pi_loop_gives_a_better_controller(run):
    with pytest.warns(dpc.DataWarning, match="leaves bad readings out"):
        printed = run("replace_pi")
    assert "samples 310, 777, 1240" in printed and "frozen at samples 1500 to 1559" in printed
    assert "answered the outputs" in printed and "stable on 100 %" in printed
    for part, share in (("set point", 1), ("load", 0.9), ("saturation", 1)):
        old, new = numbers(printed, f"Error after the {part}")
        assert new < share * old


@pytest.mark.thorough
def test_the_feeds_sensor_lessens_the_columns_error(run):
    printed = run("distillation")
    measured, blind = numbers(printed, "Largest error")
    assert measured < 0.5 * blind and "stable on 100 %" in printed


@pytest.mark.parametrize("name", ["oven.csv", "tank.csv"])
def test_the_examples_logs_are_those_that_their_script_writes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES.joinpath("make_logs").with_suffix(".py")), run_name="__main__")
    logs = [np.loadtxt(x / name, delimiter=",", skiprows=1) for x in (Path("output"), EXAMPLES)]
    assert np.abs(logs[0] - logs[1]).max() < 0.11  # the last digit


def test_on_the_practice_plant_the_runner_takes_over_and_hands_back(tmp_path, monkeypatch):
    """The commands of the manual, at ten times the speed."""
    monkeypatch.chdir(tmp_path)
    flags = OVEN.replace("--time time", "--dt 0.1")
    assert dpc_command(f"tune {OVEN_LOG} {flags} --bounds 0 100").status == 0
    script = EXAMPLES.joinpath("practice_plant").with_suffix(".py")
    with started(script, "--port", 0, "--speed", 10) as plant:
        port = re.search(r"127.0.0.1:(\d+)", plant.stdout.readline())[1]
        Path("examples").mkdir()
        Path("examples/plant.toml").write_text(
            (EXAMPLES / "plant.toml").read_text().replace("5020", port)
        )
        with started("-m", "dpc", "run", "examples/plant.toml", "--control") as runner:
            lines = itertools.islice(plant.stdout, 150)
            assert any(re.search(r"11[45]\.\d °C.*under the runner", line) for line in lines)
            runner.kill()
            assert any("watchdog" in line for line in lines)
            assert "under the PLC's PI" in next(lines)
    outcome = dpc_command("check oven.json oven-journal.csv")
    assert outcome.status == 0 and "healthy" in outcome.out


@pytest.mark.thorough
def test_on_secret_shares_the_inputs_are_exactly_those_of_the_integer_lattice(run):
    printed = run("private")
    assert "25 of 25 answers equal the plain lattice's; 24 feasible" in printed
    assert numbers(printed, "Final position")[0] < 0.01


def test_the_forecast_keeps_the_room_warm(run):
    foreseeing, holding = numbers(run("room"), "Coldest room")
    assert holding < 20.7 and foreseeing > 20.95


@needs_reference
@pytest.mark.parametrize(
    ("log", "columns"),
    [
        ("dryer.dat", "--inputs 0 --outputs 1"),
        pytest.param("winding.dat", "--inputs 0 1 2 3 4 --outputs 5 6", marks=pytest.mark.slow),
        ("tclab_prbs.csv", "--inputs Q1 Q2 --outputs T1 T2 --time t --every 10"),
        ("tclab_steps.csv", "--inputs 1 2 --outputs 3 4 --time 0"),
    ],
)
@pytest.mark.filterwarnings("default::dpc.DataWarning")
def test_a_measured_log_gives_a_verified_law(run, log, columns):
    printed = run("from_log", reference.FOLDER / "data" / log, *columns.split())
    assert "Suggested:" in printed and "Verification passed" in printed
