"""Plots show the right numbers, with labelled axes."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

import dpc
from dpc.data.plots import draw_findings
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR, SCALAR, record_of
from tests.support.laws import law_named


def test_the_curves_of_a_law_lie_on_it():
    law, axes = SCALAR.mpc().explicit(), plt.subplots()[1]
    assert law.plot(axes) is axes and axes.get_xlabel() == "x[0]" and axes.get_ylabel()
    for k, line in enumerate(axes.lines[:2]):
        x, u = line.get_xydata()[np.isfinite(line.get_ydata())].T
        assert_allclose(law(x[:, None])[:, k], u, atol=1e-6)


def test_every_region_in_a_plane_is_drawn():
    law = DOUBLE_INTEGRATOR.mpc().explicit()
    axes = law.plot_regions()
    inside = [path.vertices.mean(axis=0) for path in axes.collections[0].get_paths()]
    assert sorted(law.locate(inside)) == list(range(33))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x[0]", "x[1]")


@pytest.mark.parametrize("name", ["paper", "unbounded", "offset_free", "linear"])
def test_a_law_of_more_parameters_is_drawn_as_a_labelled_slice(name):
    law = law_named(name)
    for axes in (law.plot_regions(), law.plot()):
        terms = f"{axes.get_xlabel()} − {axes.get_ylabel()}".split(" − ")
        assert set(terms) <= set(law.layout.parameter_names)
        assert axes.collections


@pytest.mark.parametrize("past", [2, 3, 10])
def test_the_regions_of_a_law_from_data_can_all_be_seen_over_level_and_change(past):
    law = DOUBLE_INTEGRATOR.from_data(samples=300, past=past).explicit()
    axes = law.plot_regions()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("y[0](k-1)", "y[0](k-1) − y[0](k-2)")
    polygons = [path.vertices for path in axes.collections[0].get_paths()]
    level, change = np.array([polygon.mean(axis=0) for polygon in polygons]).T
    outputs = level[:, None] + np.outer(change, np.arange(1 - past, 1))
    assert sorted(law.locate(np.hstack([0 * outputs, outputs]))) == list(range(33))
    area = sum(ConvexHull(polygon).volume for polygon in polygons)
    assert area > 0.2 * np.ptp(axes.get_xlim()) * np.ptp(axes.get_ylim())


def test_limits_alone_are_those_of_the_last_two_entries():
    axes = law_named("paper").plot_regions(limits=(-5, 5))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("y[0](k-2)", "y[0](k-1)")


def test_the_prediction_plot_has_one_axes_per_output():
    record = record_of(COUPLED, 100)
    axes = dpc.ReducedDPCController(4, 2, R=1).fit(record).plot_prediction(record)
    assert [one.get_ylabel() for one in axes] == ["y[0]", "y[1]"]
    measured, predicted = (line.get_ydata() for line in axes[1].lines)
    assert_allclose(predicted[-50:], measured[-50:], atol=1e-8)


def test_the_closed_loop_plot_shows_references_and_bounds():
    axes = dpc.plot_closed_loop(record_of(COUPLED, 20), [3, 4], (-7, 7), ([-5, -6], np.inf))
    levels = {
        one.get_ylabel(): {
            line.get_ydata()[0] for line in one.lines if np.ptp(line.get_ydata()) == 0
        }
        for one in axes
    }
    assert levels == {"y[0]": {3, -5}, "y[1]": {4, -6}, "u[0]": {-7, 7}, "u[1]": {-7, 7}}


def test_the_report_plots_its_singular_values():
    report = dpc.report(record_of(COUPLED, 300, noise=0.01))
    assert_allclose(report.plot().lines[0].get_ydata(), report.singular_values)


def test_the_reports_plot_marks_each_finding_on_its_signal():
    record = record_of(COUPLED, 1500, noise=0.02)
    y = record.outputs.copy()
    y[0, [300, 900]], y[1, 600:680] = -127, y[1, 600]
    log = dpc.Trajectory(record.inputs, y)
    report = dpc.report([log[:800], log[800:]])
    first, second, *inputs, _ = report.plot().figure.axes
    assert first.lines[-1].get_xdata().tolist() == [300, 900] and first.get_ylim()[0] > -5
    assert second.lines[-1].get_label() == "frozen"
    assert set(second.lines[-1].get_xdata()) >= set(range(601, 680))
    assert [axes.get_legend() for axes in inputs] == [None, None]
    own = plt.subplots()[1]
    assert report.plot(own) is own and own.figure.axes == [own]


def test_long_names_stay_beside_their_own_axes():
    plain, names = record_of(COUPLED, 300, noise=0.01), ["Plant/Area 3/Jacket outlet temperature"]
    names = [f"{names[0]} {j} [°C]" for j in range(4)]
    record = dpc.Trajectory(plain.inputs, plain.outputs, 1, names[:2], names[2:])
    for stack in (dpc.plot_closed_loop(record), dpc.report(record).plot().figure.axes[:4]):
        stack[0].figure.canvas.draw()
        boxes = [axes.yaxis.label.get_window_extent() for axes in stack]
        assert not any(box.overlaps(other) for box, other in itertools.pairwise(boxes))


def test_signal_names_are_drawn_as_text_and_not_as_formulas():
    plain = record_of(DOUBLE_INTEGRATOR.system, 40)
    record = dpc.Trajectory(plain.inputs, plain.outputs, 1, ["cost_$_a_b_$"], ["$x_y_z$"])
    controller = dpc.ReducedDPCController(3, 2, R=1, u_bounds=(-1, 1)).fit(record)
    law = controller.explicit()
    drawn = [
        dpc.plot_closed_loop(record),
        controller.plot_prediction(record),
        controller.review().plot(),
    ]
    for axes in [*(x[0] for x in drawn), law.plot(parameters=1), law.plot_regions()]:
        axes.figure.canvas.draw()  # as a formula, a double subscript raises
        assert r"\$" in axes.get_xlabel() + axes.get_ylabel()


@pytest.mark.parametrize("style", ["default", "dark_background"])
def test_every_line_shows_on_the_styles_background(style):
    record = record_of(COUPLED, 300, noise=0.01)
    controller = dpc.ReducedDPCController(4, 2, R=1, u_bounds=(-1, 1)).fit(record)
    findings = [dpc.Finding(kind, "y[0]", "", np.array([k])) for k, kind in enumerate("abcd")]
    with plt.style.context(style):
        marked = list(plt.subplots(4)[1])
        draw_findings(marked, [record, record], findings)
        drawn = [
            *marked,
            *controller.plot_prediction(record),
            *controller.review().plot()[0].figure.axes,
            *dpc.simulate(controller, reference=[1, 0], steps=20).plot(),
        ]
        regions = law_named("paper").plot_regions().collections[0]
    for axes in drawn:
        background = np.array(axes.get_facecolor()[:3])
        for line in axes.lines:
            assert np.abs(to_rgb(line.get_color()) - background).max() > 0.5
        for band in axes.patches:  # it must not hide the lines
            *colour, alpha = band.get_facecolor()
            assert 0.05 < alpha * np.abs(colour - background).max() < 0.2
    assert np.abs(regions.get_facecolor() - regions.get_edgecolor())[:, :3].max(axis=1).min() > 0.4
