"""A configuration is checked whole before anything connects, and the journal survives faults."""

import contextlib
import resource
import signal
import sys
from pathlib import Path

import control
import numpy as np
import pytest

import dpc
from dpc.common.toml_files import require_known_keys
from dpc.runtime.config import Plant
from dpc.runtime.journal import Journal, reserved
from dpc.runtime.tags import Kind, Tag, Write, raw_value
from testbed import reference
from testbed.servers import mixer
from testbed.servers.bench import Bench, configured
from testbed.servers.processes import LibModbus, NodeOpcUa
from tests.monitoring.test_check import served, tuned
from tests.pid.test_pid import OVEN
from tests.support.command import dpc_command, write_log
from tests.support.marks import needs_reference


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mixer.controller().save("mixer.json")
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("it tried to connect"))


def refusal(kind, old="", new=""):
    text = mixer.configuration(kind(".").table(), kind.tag)
    assert old in text
    Path("plant.toml").write_text(text.replace(old, new, 1))
    outcome = dpc_command("run plant.toml --control")
    assert outcome.status == 1 and outcome.err.count("\n") == 1
    return outcome.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bridge", "brigde", "'brigde'. The nearest right one is 'bridge'"),
        ("max_rate", "max_rat", "outputs.temperature has the unknown key 'max_rat'"),
        ("[inputs.cold]", "[inputs.cool]", "'cool'. The nearest right one is 'cold'"),
        ("[disturbances.supply]", "[outputs.supply]", "unknown key 'supply'"),
        ('host = "127.0.0.1"', "", "modbus.host is missing, and has no default"),
        ('word_order = "low_first"', "", "modbus.word_order is missing"),
        ("valid = [0, 200]", "", "outputs.flow.valid is missing"),
        ("valid = [0, 200]", "valid = [200, 0]", "outputs.flow.valid must be [lowest, highest]"),
        ("set_point = 60", "set_point = 260", "outputs.flow.set_point must be from 0 to 200"),
        ("[30, 55]", "[30, 155]", "set_point_range must be within valid"),
        ("coast = 4", "coast = true", "coast must be a whole number"),
        ("holding = 2,", "holding = 1,", "inputs.hot.write is written, and inputs.cold.write"),
        ("holding = 21,", "holding = 20,", "handover.heartbeat is written"),
        ("holding = 0,", "input = 0,", "must be a coil or a holding register"),
        ("{ coil = 0 }", '{ holding = 30, type = "float32" }', "handover.request holds true or"),
        ('{ holding = 10, type = "float32" }', "{ coil = 9 }", "temperature.read holds a number"),
        ('0, type = "float32"', '0, type = "int16", scale = 0.001', "int16, cannot hold them"),
        ('type = "int16"', 'type = "double"', '"int32" or "float32"'),
        ("limits = [5,", "limits = [105,", "inputs.hot.limits are crossed, or outside"),
        ("max_rate = 50", "limits = [-inf, 80]", "tuned without one"),
        ("journal.csv", "mixer.json", "journal must be a file of its own"),
        ("journal.csv", "nowhere/journal.csv", "No such file"),
        ("mixer.json", "other.json", "controller names other.json, which is not a file"),
        ("[handover]", '[opcua]\nurl = "x"\n[handover]', "either the table modbus or"),
    ],
)
def test_a_wrong_configuration_is_refused_by_name(old, new, message):
    assert message in refusal(LibModbus, old, new)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('security = "none"', "", "needs certificate, key and server_certificate"),
        (
            'security = "none"',
            'certificate = "mixer.json"\nkey = "mixer.json"',
            "server_certificate is missing",
        ),
        ('security = "none"', 'security = "sign"', 'security must be "none"'),
        ("//127", "//me:s3cret@127", "DPC_OPCUA_PASSWORD"),
        ("namespace", 'password = "s3cret"\nnamespace', "DPC_OPCUA_PASSWORD"),
        ("127.0.0.1:", "127.0.0.1/", "opcua.url must be"),
        ('"s=flow"', '"flow"', "outputs.flow.read must be the identifier of a node"),
        ("s=cold.write", "s=hot.write", "inputs.hot.write is written, and inputs.cold.write"),
    ],
)
def test_a_wrong_opc_ua_table_is_refused_and_no_password_is_shown(old, new, message):
    said = refusal(NodeOpcUa, old, new)
    assert message in said and "s3cret" not in said


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (lambda: dpc.PID(1, dt=1), "A PID belongs in the PLC"),
        (lambda: dpc.MPCController(3, 1, R=1), "not fitted"),
        (lambda: dpc.MPCController(9, R=1).fit(OVEN), "takes the plant's state"),
        (lambda: mixer.controller(u_bounds=(0, None)), "lacks a limit"),
        (lambda: mixer.controller(Q=[1, 0]), "outputs.flow.set_point has no effect"),
        (
            lambda: mixer.controller(
                u_bounds=dpc.Polyhedron([[1, 1], [-1, 0], [0, -1]], [99, 0, 0])
            ),
            "takes no limits and no remote",
        ),
    ],
)
def test_a_controller_that_cannot_serve_is_refused(controller, message):
    controller().save("mixer.json")
    assert message in refusal(LibModbus)


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [(LibModbus, "pymodbus.client", "modbus"), (NodeOpcUa, "asyncua", "opcua")],
)
def test_a_missing_extra_says_what_to_install(kind, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in refusal(kind)


@needs_reference
def test_the_reference_configuration_is_taken_as_it_is():
    Path("plant.toml").write_text((reference.FOLDER / "cases" / "plant.toml").read_text())
    tuned().save("oven.json")
    plant = Plant.from_file(Path("plant.toml"))
    assert (plant.bridge, plant.coast, len(plant.tags)) == (2, 60, 10)


@pytest.mark.parametrize("dtype", ["float32", "int16"])
@pytest.mark.parametrize("scale", [0.3, -0.3, 0.01])
@pytest.mark.parametrize("value", [0.1, 70.1])
def test_rounding_to_a_tags_type_keeps_the_limits(dtype, scale, value):
    write = Write(Tag("valve", Kind.NUMBER, 0, frozenset()), value, 0.1, 70.1)
    landed = 5 + scale * float(raw_value(write, np.dtype(dtype), scale, 5))
    assert 0.1 - 1e-12 <= landed <= 70.1 + 1e-12 and abs(landed - value) <= abs(scale)


def journal_cycles(journal, bench, first, count):
    valves = []
    for k in range(first, first + count):
        bench.tags["temperature.wanted"] = 45 + k % 7
        journal.add(1e9 + 0.1 * k, bench.cycle()[2])
        valves.append(bench.tags["hot"])
    return valves


def test_a_row_has_the_input_that_followed_its_reading_also_after_a_crash():
    bench, path = Bench(configured()).take_over(), Path("journal.csv")
    layout = bench.plant.controller.layout
    before = journal_cycles(Journal(path, layout, pytest.fail), bench, 0, 30)
    path.write_bytes(path.read_bytes()[:-60])  # in the midst of a row
    with contextlib.closing(Journal(path, layout, pytest.fail)) as journal:
        after = journal_cycles(journal, bench, 100, 30)
    with pytest.warns(dpc.DataWarning, match="line 30"):
        first, second = dpc.read_log(path, mixer.VALVES, mixer.SENSORS, "time")
    assert first.inputs[0].tolist() == before[:28] and second.inputs[0, :29].tolist() == after[:29]


def test_a_full_disk_is_reported_once_and_leaves_whole_rows():
    bench, path, reports = Bench(configured()).take_over(), Path("journal.csv"), []
    journal = Journal(path, bench.plant.controller.layout, reports.append)
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        journal_cycles(journal, bench, 0, 30)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    journal_cycles(journal, bench, 30, 5)
    assert len(reports) == 2 and "The run goes on" in reports[0] and "lost rows" in reports[1]
    assert {line.count(",") for line in path.read_text().splitlines()} == {11}


def test_a_second_runner_on_one_journal_is_refused():
    with reserved(Path("journal.csv")):
        assert "Another runner" in refusal(LibModbus)


@pytest.mark.parametrize("unmeasured", [(), ("skin",)])
def test_check_needs_no_set_point_and_no_reading_that_the_controller_lacks(unmeasured):
    plant = control.ss(0.9, 0.1, [[1], [2]], 0, 1, inputs="fuel", outputs=["product", "skin"])
    controller = dpc.MPCController(10, 4, Q=[1, 0], R_rate=1, unmeasured=unmeasured).fit(plant)
    controller.save("furnace.json")
    wanted = np.repeat([0, 5, 0], 80)
    run = dpc.simulate(controller, reference=[wanted, 0 * wanted])
    outputs = [*run.outputs[controller.layout.measured], wanted]
    names = ["fuel", *controller.layout.measured_names, "product set point"]
    write_log("log.csv", dpc.Trajectory(run.inputs, outputs, 1), names)
    assert "healthy" in dpc_command("check furnace.json log.csv --time t").out


def test_another_file_is_not_taken_for_a_journal():
    Path("journal.csv").write_text("my,own,notes\n")
    assert "is not a journal" in refusal(LibModbus)
    assert Path("journal.csv").read_text() == "my,own,notes\n"


def test_check_reads_a_historians_log_and_says_in_its_status_what_it_found():
    tuned().save("oven.json")
    write_log("week.csv", served(gain=0.5), ["TIC1.MV", "TIC1.PV", "TIC1.SP"])
    line = "check oven.json week.csv --time t --inputs TIC1.MV --outputs TIC1.PV"
    unsure = dpc_command(line)
    assert unsure.status == 0 and "cannot tell" in unsure.out and "Give --set-points" in unsure.out
    sure = dpc_command(f"{line} --set-points TIC1.SP")
    assert sure.status == 3 and "changed" in sure.out
    assert "'TIC1.MV'" in dpc_command("check oven.json week.csv").err


def test_a_name_with_a_dot_is_told_to_take_quotes():
    with pytest.raises(dpc.DataError, match=r'needs quotes, as in "TIC101\.OP"'):
        require_known_keys(["TIC101"], ["TIC101.OP"], "inputs")
