"""The runner closes a loop through each independent server, and no fault bumps a valve."""

import contextlib
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import dpc
from dpc.runtime.config import Plant
from dpc.runtime.runner import Runner
from testbed.servers import mixer
from testbed.servers.processes import LibModbus, NodeOpcUa, write_certificate
from tests.support.command import dpc_command, started

#: At rest, noise moves a valve by far less than this.
BUMP = 0.5


def needs_server(kind):
    is_missing = not (kind.is_installed() or os.environ.get("DPC_REQUIRE_COMPILERS"))
    return pytest.mark.skipif(is_missing, reason=f"{kind.__name__} is not installed; see .ci/run")


SERVERS = [pytest.param(kind, marks=needs_server(kind)) for kind in (LibModbus, NodeOpcUa)]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mixer.controller().save("mixer.json")


def configure(server, old="", new=""):
    text = mixer.configuration(server.table(), server.tag)
    assert old in text
    Path("plant.toml").write_text(text.replace(old, new))


def wait_for(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.01)


class Rig:
    """A runner in a thread, and an operator who watches it."""

    def __init__(self, plc, may_control=True):
        self.plc, self.decisions, self._stop = plc, [], threading.Event()
        plant = Plant.from_file(Path("plant.toml"))
        runner = Runner(plant, may_control, lambda _, x: self.decisions.append(x), pytest.fail)
        self._thread = threading.Thread(target=runner.run, args=[self._stop])

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._stop.set()
        self._thread.join()
        print(*dict.fromkeys(f"{x.mode}: {x.reason}" for x in self.decisions), sep="\n")

    def cycles(self, count):
        """Wait for some cycles, and return their modes."""
        start = len(self.decisions)
        wait_for(lambda: len(self.decisions) >= start + count)
        return {decision.mode for decision in self.decisions[start:]}

    def is_following(self):
        last = self.decisions[-1:]
        return last and np.isfinite(last[0].proposed).any() and not last[0].view.loss

    def take_over(self):
        self.plc.set("request", 0)
        self.cycles(3)
        wait_for(lambda: self.is_following() and not self.plc.tags["active"])
        self.plc.set("request", 1)
        wait_for(lambda: self.decisions[-1].mode == "control" and self.plc.tags["active"])
        self.cycles(2)

    @contextlib.contextmanager
    def shedding(self, reason):
        """Check that the block's fault sheds, and that control stays off after it has gone."""
        self.take_over()
        start = len(self.decisions)
        yield lambda: wait_for(lambda: self.decisions[-1].mode != "control")
        shed = next(x for x in self.decisions[start:] if x.mode != "control")
        assert reason in shed.reason
        wait_for(lambda: self.is_following() and not self.plc.tags["active"])
        writes = len(self.plc.writes)
        assert self.cycles(4) == {"shadow"} and self.plc.tags["request"]
        assert {name for name, _ in self.plc.writes[writes:]} <= {"active"}


@pytest.mark.parametrize("kind", SERVERS)
def test_a_loop_is_closed_after_a_shadow_that_writes_nothing(kind, tmp_path):
    server = kind(tmp_path)
    configure(server)
    with mixer.Plc(server) as plc:
        plc.set("active", 1)  # as a killed runner leaves it
        with Rig(plc, may_control=False) as rig:
            wait_for(rig.is_following)
            plc.set("request", 1)
            assert rig.cycles(5) == {"shadow"}
        wait_for(lambda: not plc.tags["active"])
        with Rig(plc) as rig:
            wait_for(rig.is_following)
            assert rig.cycles(3) == {"shadow"} and plc.writes == []  # that request is old
            rig.take_over()
            assert plc.largest_move < BUMP
            plc.set("temperature.wanted", 80)  # beyond its range
            plc.set("supply", 75)
            wait_for(lambda: np.abs(mixer.REST_Y + plc.x - [55, 60]).max() < 0.1)
        wait_for(lambda: plc.writes[-1] == ("active", 0))
    assert plc.watchdog_trips == 1
    outcome = dpc_command("check mixer.json journal.csv")
    assert outcome.status in (0, 3) and "Verdict" in outcome.out


@pytest.mark.thorough
@pytest.mark.parametrize("kind", SERVERS)
def test_no_fault_bumps_a_valve_and_control_never_returns_unasked(kind, tmp_path):
    server = kind(tmp_path)
    configure(server)
    with mixer.Plc(server) as plc, Rig(plc) as rig:
        for quality in (1, 2):  # a failed sensor that still gives a number; an uncertain one
            with rig.shedding("temperature is bad") as wait_until_shed:
                server.spoil("temperature", quality)
                rig.cycles(1)
                plc.forced["temperature"] = 43.0
                wait_until_shed()
                plc.forced.clear()
                rig.cycles(2)
                server.spoil("temperature", 0)

        with rig.shedding("flow is bad") as wait_until_shed:
            plc.forced["flow"] = "NaN"
            assert rig.cycles(5) == {"control"}  # by bridge and coast
            wait_until_shed()
            plc.forced.clear()

        with rig.shedding("refused to write inputs.hot.write") as wait_until_shed:
            server.send("refuse 0 1")
            wait_until_shed()
            server.send("refuse 0 0")

        rig.take_over()
        server.send("delay 0 150")
        assert rig.cycles(8) == {"control"}
        assert any("in time" in decision.reason for decision in rig.decisions[-9:])

        with rig.shedding("") as wait_until_shed:  # it falls silent
            server.process.send_signal(signal.SIGSTOP)
            wait_until_shed()
            assert rig.cycles(10) == {"off"}
            server.process.send_signal(signal.SIGCONT)

        with rig.shedding("") as wait_until_shed:  # it restarts
            server.stop()
            wait_until_shed()
            plc.start_server()
        assert plc.largest_move < BUMP and np.abs(plc.u - mixer.REST_U).max() < 2 * BUMP

        rig.take_over()
        plc.set("cold.remote", 0)
        rig.cycles(2)
        writes, plc.u[1] = len(plc.writes), 53.0
        assert rig.cycles(15) == {"control"}
        assert {name for name, _ in plc.writes[writes:]} == {"hot.write", "heartbeat"}
        plc.set("cold.remote", 1)
        wait_for(lambda: abs(plc.u[1] - 50) < 0.2)

        plc.set("hot.most", 25)
        assert rig.cycles(14) == {"control"} and plc.u[0] == pytest.approx(25, abs=1e-4)
        assert plc.u[0] <= 25 and abs(plc.u[1] - 50) > 1
        plc.set("hot.most", 100)
        rig.cycles(5)

        with rig.shedding("temperature is frozen") as wait_until_shed:
            plc.forced["temperature"] = 44.0
            wait_until_shed()
            plc.forced.clear()
        assert plc.largest_move < mixer.MOST_MOVE + 1e-3
    assert all(0 <= value <= 100 for name, value in plc.writes if name.endswith("write"))


@pytest.mark.thorough
@pytest.mark.parametrize("kind", SERVERS)
def test_a_stopped_runner_sheds_and_a_killed_one_leaves_it_to_the_watchdog(kind, tmp_path):
    server = kind(tmp_path)
    configure(server)
    with mixer.Plc(server) as plc:
        for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
            with started("-m", "dpc", "run", "plant.toml", "--control") as runner:
                assert any("request" in line for line in runner.stdout)
                assert not plc.tags["active"]
                plc.set("request", 0)
                time.sleep(0.4)
                plc.set("request", 1)
                wait_for(lambda: plc.tags["active"])
                runner.send_signal(number)
                assert runner.wait(10) == (-9 if number == signal.SIGKILL else 0)
            wait_for(lambda: not plc.tags["active"])
    assert plc.watchdog_trips == 1 and plc.largest_move < BUMP
    with pytest.warns(dpc.DataWarning, match="gap in time"):
        records = dpc.read_log("journal.csv", mixer.VALVES, mixer.SENSORS, "time")
    assert len(records) >= 3 and records[0].dt == pytest.approx(mixer.DT, rel=1e-3)


@needs_server(LibModbus)
def test_a_wrong_word_order_or_address_gives_no_control(tmp_path):
    server = LibModbus(tmp_path)
    with mixer.Plc(server) as plc:
        configure(server, "holding = 16", "holding = 160")
        assert "refuses to read disturbances.supply.read" in dpc_command("run plant.toml").err
        configure(server, "low_first", "high_first")
        with Rig(plc) as rig:
            for request in (0, 1, 0, 1):
                plc.set("request", request)
                assert "control" not in rig.cycles(5)
    assert plc.writes == []
    assert "No Modbus server answers" in dpc_command("run plant.toml").err


@needs_server(NodeOpcUa)
@pytest.mark.thorough
def test_opc_ua_checks_the_servers_certificate_the_login_and_the_tags(tmp_path, monkeypatch):
    def refusal(old="", new=""):
        configure(server, old, new)
        outcome = dpc_command("run plant.toml --control")
        assert outcome.status == 1 and "s3cret" not in outcome.err + outcome.out
        return outcome.err

    server = NodeOpcUa(tmp_path)
    server.is_secure, server.password, server.read_only = True, "s3cret", ["cold"]
    monkeypatch.setenv("DPC_OPCUA_USER", "runner")
    monkeypatch.setenv("DPC_OPCUA_PASSWORD", "s3cret but wrong")
    with mixer.Plc(server) as plc:
        assert "refuses the login" in refusal()
        monkeypatch.setenv("DPC_OPCUA_PASSWORD", "s3cret")
        write_certificate(tmp_path, "other")
        assert "no secure connection" in refusal("plc.der", "other.der")
        assert "cannot be used" in refusal("runner.pem", "mixer.json")
        insecure = server.table().split("certificate")[0] + 'security = "none"'
        assert "may need security" in refusal(server.table(), insecure)
        assert "urn:plant" in refusal('"urn:plant"', '"urn:plan"')
        assert "outputs.flow.read is s=flaw" in refusal("s=flow", "s=flaw")
        assert "outputs.flow.read must hold a number" in refusal("s=flow", "s=note")
        assert "handover.request must hold true or false" in refusal("s=request", "s=flow")
        assert "only read" in refusal("s=cold.write", "s=cold")
        assert plc.writes == []
        configure(server)
        with Rig(plc) as rig:
            rig.take_over()
    assert "s3cret" not in Path("journal.csv").read_text()
