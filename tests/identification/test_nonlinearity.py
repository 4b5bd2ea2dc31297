"""Finding a nonlinear plant in a record, and reviewing one linear controller over its range."""

import pickle
import re

import numpy as np
import pytest

import dpc
from testbed.nonlinear import PLANTS
from testbed.rigs import RIGS, rig_named
from tests.support.logs import NORMAL
from tests.support.marks import needs_reference


@pytest.mark.parametrize("name", ["cone", "valve", "ship", "reactor"])
def test_the_report_names_the_signal(name):
    report = dpc.report(PLANTS[name].log(0))
    assert [(x.kind, x.signal) for x in report.findings] == [("nonlinear", report.schedule_by)]
    assert report.schedule_by == PLANTS[name].scheduled_by


def test_the_stated_gains_are_the_tanks_and_the_plot_shows_them():
    report = dpc.report(PLANTS["cone"].log(1))
    low, high = map(float, re.search(r"varies from (\S+) to (\S+),", str(report)).groups())
    levels, gains = report.plot().figure.axes[2].lines[0].get_data()
    true = 2 * np.sqrt(levels) / 80
    assert (low, high) == pytest.approx((true[0], true[-1]), rel=0.3)
    assert gains[1:] == pytest.approx(true[1:], rel=0.12)


@needs_reference
@pytest.mark.parametrize("name", RIGS)
def test_a_linear_rig_is_not_called_nonlinear(name):
    assert not any(dpc.report(rig_named(name).record(seed)).schedule_by for seed in range(4))


@pytest.mark.parametrize("name", ["load steps", "drift", "coarsely quantised", "PI that saturates"])
def test_loads_drift_and_saturation_are_no_nonlinearity(name):
    assert dpc.report(NORMAL[name](0)).schedule_by is None


def test_a_linear_controller_is_judged_at_each_level_also_after_pickling():
    plant = PLANTS["ship"]
    controller = dpc.ReducedDPCController(past=14, **plant.options()).fit(plant.log(0))
    review = controller.review()
    assert plant.ratio(controller) > 2 and not review.stable and review.confidence < 0.9
    assert not review.points[0].stable and review.points[len(review.points) // 2].stable
    assert re.search(r"UNSTABLE at u\[1\] = 2", str(review)) and "u[1] from 1.7" in str(review)
    assert 'ScheduledController(controller, by="u[1]")' in review.remedies[-1]
    assert str(pickle.loads(pickle.dumps(controller)).review()) == str(review)


def test_a_staircase_covers_the_bounds_with_a_test_signal_on_each_stair():
    u = dpc.excitation(([0, -1], [100, 1]), past=4, horizon=6, samples=600, stairs=5, size=[5, 0.2])
    for own, (low, high, size) in zip(
        u.reshape(2, 5, -1), [(0, 100, 5), (-1, 1, 0.2)], strict=True
    ):
        assert np.sort(own.min(axis=1)) == pytest.approx(np.linspace(low, high - 2 * size, 5))
        assert np.ptp(own, axis=1) == pytest.approx(2 * size)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"size": 1}, "give stairs"), ({"stairs": 4, "size": 60}, "half"), ({"stairs": 1}, "stairs")],
)
def test_a_bad_staircase_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dpc.excitation((0, 100), past=4, horizon=6, **options)
