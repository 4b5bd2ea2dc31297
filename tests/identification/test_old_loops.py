"""Logs under relays and saturating or coarse PID controllers do not fool the verdict."""

import numpy as np
import pytest

import dpc
from testbed import reference
from testbed.old_loops import KINDS, old_loop, verdict_on
from tests.support.logs import held, lagged, pi_loop
from tests.support.marks import needs_reference


@pytest.mark.parametrize(
    "case",
    [
        *((name, "saturating", False, 3) for name in ("two lags", "dead time", "room")),
        ("level", "coarse", False, 2),
        ("three lags", "coarse", True, 3),
    ],
)
def test_a_loop_that_is_unstable_on_the_plant_is_not_trusted(case):
    verdict = verdict_on(old_loop(*case))
    assert verdict.stable or not verdict.trusted
    # Distrust of everything must not pass: a gentle loop from a log with set points is trusted.
    informed = verdict_on(old_loop(case[0], case[1], True, 0), R_rate=30)
    assert informed.trusted and informed.stable


@pytest.mark.parametrize("kind", KINDS)
def test_steps_of_the_set_point_are_enough_for_a_trusted_loop(kind):
    verdict = verdict_on(old_loop("room", kind, True, 0))
    assert verdict.trusted and verdict.stable and not verdict.warned


@pytest.mark.parametrize("seed", range(3))
def test_a_thermostats_log_shows_feedback_and_gives_the_heaters_effect(seed):
    loop = old_loop("room", "relay", False, seed)
    report = dpc.report((loop.u, loop.y), 20)
    controller = dpc.ReducedDPCController(20, report.past, R=1, affine=True).fit((loop.u, loop.y))
    on, off = (controller.predict(np.zeros(2 * report.past), np.full(20, x)) for x in (1.0, 0.0))
    truth = 1 - (50 * np.exp(-19 / 50) - 3 * np.exp(-19 / 3)) / 47
    assert report.feedback and (on - off)[0, -1] == pytest.approx(truth, rel=0.3)


def with_direct_term(kind, direct):
    rng = np.random.default_rng(0)
    white = rng.normal(size=1500)
    u = {"white": white, "held": held(rng, 1500, 8), "smooth": 4 * lagged(white)}[kind]
    return u, lagged(u) + direct * u + rng.normal(0, 0.02, 1500)


def first_answer(record, **options):
    controller = dpc.ReducedDPCController(5, 8, R=1, **options).fit(record)
    return controller.predict(np.zeros(16), np.ones(5))[0, 0]


@pytest.mark.parametrize(
    ("kind", "direct"),
    [("white", 0.3), ("white", -0.3), ("held", 0.3), ("held", -0.3), ("smooth", 0.3)],
)
def test_an_open_loop_keeps_its_direct_term(kind, direct):
    assert first_answer(with_direct_term(kind, direct)) == pytest.approx(direct, abs=0.01)


def test_a_tie_that_a_controller_could_give_is_left_to_the_user():
    record = with_direct_term("smooth", -0.3)
    assert first_answer(record) == 0
    assert first_answer(record, feedthrough=True) == pytest.approx(-0.3, abs=0.01)
    bold = {"horizon": 10, "past": 8, "R_rate": 1e-3, "offset_free": True}
    review = dpc.ReducedDPCController(**bold).fit(record).review()
    assert review.confidence < 0.9 and "Set feedthrough" in str(review)
    told = dpc.ReducedDPCController(**bold, feedthrough=True).fit(record).review()
    assert "feedthrough" not in str(told)


@needs_reference
def test_the_heat_exchanger_keeps_its_direct_term():
    report = dpc.report(dpc.read_csv(reference.FOLDER / "data" / "exchanger.dat", 1, 2))
    assert report.dead_time.tolist() == [[0]] and not report.feedback


def test_the_suggested_window_is_for_the_whole_log():
    """At first the log holds the controller's rule alone, and that is exact."""
    log = pi_loop(0, np.repeat([0, 0.3], [4000, 2000]), samples=6000)
    whole, tested = dpc.report(log), dpc.report(tuple(x[4000:] for x in log))
    assert not whole.exact and whole.past >= tested.past > 1
