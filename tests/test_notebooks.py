"""What a notebook shows."""

from importlib.metadata import version
from xml.etree import ElementTree

import control
import pytest

import dpc

NAME = '<b>$x$ & "y"</b>'


def shown():
    u = dpc.excitation((-1, 1), past=2, horizon=3, samples=300, levels=9)
    y = control.forced_response(control.tf(0.1, [1, -0.9], 1), inputs=u).outputs
    record = dpc.Trajectory(u, y, 1, ["valve"], [NAME])
    plain = dpc.ReducedDPCController(3, 2, R_rate=1, u_bounds=(-1, 1)).fit(record)
    scheduled = dpc.ScheduledController(plain, NAME, 2).fit(record)
    dead = dpc.report(dpc.Trajectory(u, [y, 0 * y], 1, ["valve"], ["level", NAME]))
    return [dead, *(x for c in (plain, scheduled) for x in (c, c.review(), c.explicit()))]


@pytest.mark.parametrize("thing", shown(), ids=lambda x: type(x).__name__)
def test_it_is_a_table_in_which_signal_names_stay_text(thing):
    table = ElementTree.fromstring(thing._repr_html_())
    assert {x.tag for x in table.iter()} == {"table", "caption", "tr", "th", "td"}
    assert NAME in "".join(table.itertext()) and "$" not in thing._repr_html_()


def test_an_unfitted_controller_and_a_bare_law_display_too():
    plain = dpc.MPCController(5, R=0.25)
    for controller in (plain, dpc.ScheduledController(plain, "y[0]")):
        assert "not yet" in controller._repr_html_() and "0.25" in controller._repr_html_()
    assert "Regions" in dpc.ParametricQP(H=1, F=-1, G=[1], E=[0], d=[2]).explicit()._repr_html_()


def test_the_version_is_the_distributions():
    assert dpc.__version__ == version("explicit-dpc")
