"""The eight rules hold through random readings, flags, limits, delays and failures."""

import gc
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import dpc
from dpc.runtime.journal import Journal
from testbed.servers.bench import Bench, configured
from testbed.servers.mixer import MOST_MOVE, REST_U, VALVES

READINGS = "temperature", "flow", "supply"


class Rules(RuleBasedStateMachine):
    """Each step changes the world, runs some cycles, and checks them against the rules."""

    @initialize(
        bridge=st.sampled_from([0, 2]),
        coast=st.sampled_from([0, 3]),
        current_output=st.booleans(),
        may_control=st.sampled_from([True, True, True, False]),
    )
    def begin(self, bridge, coast, current_output, may_control):
        self.bench = Bench(configured(bridge, coast, current_output=current_output), may_control)
        self.bridge, self.coast, self.may_control = bridge, coast, may_control
        self.mode, self.last_request, self.heartbeat = "off", None, None
        self.lost = self.silent = self.steps = self.cycles = 0
        self.limit = 100
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "journal.csv")
        self.journal = Journal(self.path, self.bench.plant.controller.layout, pytest.fail)
        self.run(8)

    @invariant()
    def _is_often_in_control(self):
        """The faults matter most there, so the operator asks again after every second step."""
        self.steps += 1
        if self.steps % 2 and self.mode != "control":
            self.bench.tags |= {x: np.clip(self.bench.tags[x], 0, 100) for x in VALVES}
            self.bench.tags |= {"hot.most": max(self.bench.tags["hot.most"], 10), "supply": 70}
            self.ask_for_control(2, None)

    def teardown(self):
        if not hasattr(self, "bench"):
            return
        writes = self.bench.supervisor.stop()
        assert {(x.tag.key, x.value) for x in writes} <= {("handover.active", 0)}
        assert writes or self.mode != "control"
        self.journal.close()
        rows = self.path.read_text().splitlines()[1:]  # rule 8
        assert len(rows) == self.cycles and {row.count(",") for row in rows} == {11}
        assert rows[-1].split(",")[-2] == self.mode and all(row[-1] != "," for row in rows)
        self.folder.cleanup()

    def run(self, count, *arguments):
        for _ in range(count):
            seen, writes, decision = self.bench.cycle(*arguments)
            self.journal.add(0.1 * self.cycles, decision)
            self.cycles += 1
            self.check(seen, writes, decision, has_failed=any(x is not None for x in arguments[1:]))
            self.mode = decision.mode

    def check(self, seen, writes, decision, has_failed):
        def is_good(name, least, most):
            return least <= seen.get(name, np.nan) <= most

        names = [name for name, _ in writes]
        inputs = {name[:-6]: value for name, value in writes if name.endswith(".write")}
        takes_over = ("active", 1) in writes
        has_readings = all(is_good(name, 0, 100 + 100 * (name == "flow")) for name in READINGS)
        has_settings = is_good("hot.most", 5, 1e9) and is_good("temperature.wanted", -1e9, 1e9)
        self.lost = 0 if has_readings and has_settings else self.lost + 1
        self.silent = 0 if "heartbeat" in names and not has_failed else self.silent + 1
        if is_good("hot.most", 5, 1e9) and not decision.view.blindness:
            self.limit = min(seen["hot.most"], 100)

        # Rule 1: only a new request begins control, and only while all is well.
        assert self.may_control or writes == []
        if takes_over or (decision.mode == "control" and self.mode != "control"):
            assert takes_over and self.mode != "control" and self.lost == 0
            assert seen["request"] == 1 and self.last_request == 0
        if is_good("request", 0, 1) and "heartbeat" not in decision.view.blindness:
            self.last_request = seen["request"]
        # Rules 2, 3 and 6: each write is a small move from the read-back, and towards its limits.
        for valve, value in inputs.items():
            assert seen[f"{valve}.remote"] == 1 and 0 <= value <= 100
            assert abs(value - seen[valve]) <= MOST_MOVE + 1e-6
            lower, upper = (5, self.limit) if valve == "hot" else (0, 100)
            nearest = np.clip(
                np.clip(value, lower, upper), seen[valve] - MOST_MOVE, seen[valve] + MOST_MOVE
            )
            assert value == pytest.approx(nearest, abs=1e-6)
        assert not decision.view.set_points[0] < 30 and not decision.view.set_points[0] > 55
        # Rules 4 and 7: lost readings and late cycles are borne only so long.
        if decision.mode == "control":
            assert self.lost <= self.bridge + self.coast and seen.get("request") != 0
            assert self.silent <= self.bridge or has_failed
        # Rule 5: outside control only `active` is written, and shedding clears it at once.
        if self.mode != "control" and not takes_over:
            assert set(writes) <= {("active", 0)}
        if self.mode == "control" and decision.mode != "control":
            assert writes[-1] == ("active", 0)
        # Rule 7: the heartbeat follows all inputs that are remote, and it changes.
        if "heartbeat" in names:
            assert set(names[names.index("heartbeat") + 1 :]) <= {"active"}
            assert set(inputs) == {x for x in VALVES if seen[f"{x}.remote"] == 1}
            assert dict(writes)["heartbeat"] != seen["heartbeat"]
        else:
            assert not inputs

    @rule(cycles=st.integers(1, 10), lost=st.sampled_from([None, *READINGS, "hot.most"]))
    def ask_for_control(self, cycles, lost):
        self.bench.tags["request"] = 0
        self.run(cycles + 6)
        self.bench.tags["request"] = 1
        self.bench.forced = {lost: np.nan} if lost else {}
        self.run(2)
        self.bench.forced = {}

    @rule(
        name=st.sampled_from(["request", "hot.remote", "cold.remote", "active"]),
        value=st.integers(0, 1),
    )
    def set_a_flag(self, name, value):
        self.bench.tags[name] = value
        self.run(2)

    @rule(
        name=st.sampled_from(
            [
                *READINGS,
                *VALVES,
                "request",
                "cold.remote",
                "hot.most",
                "temperature.wanted",
                "active",
            ]
        ),
        value=st.sampled_from([np.nan, np.inf, -1.9e25]),
        cycles=st.integers(1, 8),
    )
    def spoil_a_tag(self, name, value, cycles):
        is_setting = name not in (*READINGS, *VALVES, "hot.most")
        self.bench.forced[name] = np.nan if is_setting else value
        self.run(cycles)
        self.bench.forced.clear()

    @rule(
        name=st.sampled_from(["hot.most", "temperature.wanted", "supply"]),
        value=st.integers(-20, 130),
    )
    def change_a_setting(self, name, value):
        self.bench.tags[name] = value
        self.run(5)

    @rule(valve=st.sampled_from(VALVES), value=st.integers(-10, 110))
    def move_a_valve_by_hand(self, valve, value):
        self.bench.tags |= {f"{valve}.remote": 0, valve: value}
        self.run(3)
        self.bench.tags[f"{valve}.remote"] = 1
        self.run(3)

    @rule(cycles=st.integers(1, 5))
    def be_late(self, cycles):
        self.run(cycles, "the cycle was late")

    @rule(cycles=st.integers(1, 4), failing=st.integers(0, 3))
    def fail_a_write(self, cycles, failing):
        self.run(cycles, "", failing)
        assert self.mode != "control" or cycles <= self.bridge or failing > 0
        self.silent = 0  # a write beyond the last does not fail

    @rule(cycles=st.integers(1, 8))
    def stop_the_plc(self, cycles):
        self.bench.forced["plc_heartbeat"] = -1
        self.run(cycles)
        assert self.mode != "control" or cycles <= 3 + self.bridge
        self.bench.forced.clear()


TestRules = Rules.TestCase
TestRules.settings = settings(max_examples=3 * settings().max_examples, stateful_step_count=30)


def test_in_control_the_inputs_are_those_of_a_loop_that_is_fed_the_read_backs():
    bench = Bench(configured())
    loop = dpc.RecedingHorizon(bench.plant.controller)
    for k in range(60):
        bench.tags |= {"request": k > 10, "temperature.wanted": 45 + 3 * (k > 20)}
        seen, writes, decision = bench.cycle()
        bench.tags["cold"] = min(bench.tags["cold"], 49)  # it sticks
        y = [seen["temperature"], seen["flow"]]
        expected = loop.next_input([seen["temperature.wanted"], 60], None, [70], y)
        loop.update([bench.tags[name] for name in VALVES])
        assert (decision.mode == "control") == (k > 10)
        if k > 10:
            assert [value for _, value in writes[:2]] == pytest.approx(expected, abs=1e-7)


def test_a_lost_reading_is_borne_for_exactly_bridge_and_coast_and_a_late_cycle_for_bridge():
    bench = Bench(configured()).take_over()
    bench.forced["flow"] = np.nan
    assert bench.modes(7) == ["control"] * 5 + ["off"] * 2
    bench.forced.clear()
    assert bench.take_over().modes(4, "late") == ["control"] * 2 + ["off"] * 2


@pytest.mark.parametrize(
    ("forced", "reason"),
    [
        ({"temperature": 70}, "faster than max_rate"),
        ({"temperature": 101}, "outside its valid range"),
        ({"hot.most": 2}, "limits of hot are crossed"),
    ],
)
def test_each_kind_of_lost_reading_is_named_and_moves_no_valve(forced, reason):
    bench = Bench(configured()).take_over()
    bench.forced = forced
    for _ in range(3):
        decision = bench.cycle()[2]
        assert reason in decision.reason and decision.proposed == pytest.approx(REST_U, abs=0.3)


def test_a_reading_is_frozen_only_after_its_input_has_moved():
    bench = Bench(configured())
    bench.forced["temperature"] = 45.0
    assert set(bench.modes(50)) == {"shadow"}
    bench.tags["hot"] += 5
    losses = [bench.cycle()[2].view.loss for _ in range(8)]
    assert losses[:5] == [""] * 5 and losses[-1] == "temperature is frozen"


def test_a_sensor_that_jumps_and_stays_is_not_believed_before_the_runner_has_shed():
    bench = Bench(configured(coast=30)).take_over()
    bench.forced["temperature"] = 25.0  # max_rate would reach that in four cycles
    assert bench.modes(34) == ["control"] * 32 + ["off", "shadow"]
    assert bench.tags["hot"] == pytest.approx(REST_U[0], abs=0.5)


def test_a_blip_of_an_input_does_not_freeze_a_coarse_reading():
    bench = Bench(configured())
    bench.forced["temperature"] = 45.0
    for hot in (40, 41, 40):
        bench.tags["hot"] = hot
        bench.modes(2)
    assert set(bench.modes(30)) == {"shadow"}


def test_unreadable_flags_that_leave_nothing_to_control_shed():
    bench = Bench(configured()).take_over()
    bench.forced["hot.remote"] = np.nan
    assert set(bench.modes(10)) == {"control"}
    bench.forced["cold.remote"] = np.nan
    assert bench.modes(6)[-2:] == ["control", "off"]


@pytest.mark.parametrize("is_busy", [True, False])
@pytest.mark.parametrize("is_late", [True, False])
def test_a_late_read_back_is_named_and_sheds_a_busy_loop_and_a_lagging_one_is_borne(
    is_late, is_busy
):
    bench = Bench(configured(du_bounds=None, R_rate=0.01)).take_over()
    decisions = []
    for k in range(300):
        bench.tags["temperature.wanted"] = 45 + 5 * (k // (15 if is_busy else 50) % 2)
        before = {name: bench.tags[name] for name in VALVES}
        decisions.append(bench.cycle()[2])
        if is_late:
            bench.forced = before
        else:
            bench.tags |= {name: (before[name] + bench.tags[name]) / 2 for name in VALVES}
    assert any("a cycle late" in decision.reason for decision in decisions) == is_late
    assert (decisions[-1].mode != "control") == (is_late and is_busy)


def test_a_request_that_comes_too_early_is_refused_for_good():
    bench = Bench(configured())
    bench.modes(2)
    bench.tags["request"] = 1
    assert set(bench.modes(20)) == {"shadow"}
    assert "request refused: the window" in bench.cycle()[2].reason


def test_a_controller_that_fails_or_finds_no_plan_sheds(monkeypatch):
    bench = Bench(configured(y_bounds=(0, 61))).take_over()
    bench.x += [0, 30]
    assert bench.modes(4)[-1] == "shadow" and "no input keeps" in bench.cycle()[2].reason
    bench = Bench(configured()).take_over()
    monkeypatch.setattr(dpc.RecedingHorizon, "next_input", lambda *_, **__: 1 / 0)
    _, writes, decision = bench.cycle()
    assert writes == [("active", 0)] and "the controller failed" in decision.reason


def test_many_cycles_take_no_more_memory():
    bench = Bench(configured()).take_over()
    tracemalloc.start()
    sizes = []
    for _ in range(3):
        for k in range(400):
            bench.tags["request"] = k % 100 > 10
            bench.cycle("late" * (k % 37 == 0))
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 3000  # under eight bytes a cycle
