"""An output with bounds and no weight needs no set point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed.compiling import EVALUATE, answers
from testbed.plants import COUPLED, KINDS, record_of, window_of
from tests.support.marks import needs

XI = window_of(COUPLED, 3, np.random.default_rng(1), 0.1)[0]
OPTIONS = {"Q": [1, 0], "R_rate": 0.1, "u_bounds": (-1, 1), "y_bounds": (-0.5, 0.5)}
STEADY = {"R": 0.1, "input_target": "steady", "terminal_cost": "lqr"}


def built(kind=dpc.MPCController, **changes):
    return kind(3, 3, **OPTIONS | changes).fit(record_of(COUPLED, 120))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("changes", [{}, {"offset_free": True}, STEADY])
def test_its_set_point_has_no_effect_and_may_be_nan(kind, changes):
    controller = built(kind, **changes)
    expected = controller.solve(XI, [0.3, 7]).inputs
    assert_allclose(controller.solve(XI, [0.3, np.nan]).inputs, expected, atol=1e-9)
    assert_allclose(controller.solve(XI, [[0.3] * 3, [np.nan] * 3]).inputs, expected, atol=1e-9)
    with pytest.raises(dpc.DataError, match="reference"):
        controller.solve(XI, [np.nan, 0])


def test_the_review_gives_it_no_offset():
    review = built(offset_free=True).review()
    assert_allclose(review.offset, 0, atol=1e-6)
    assert "y[1]" not in str(review) and not any("offset" in x for x in review.remedies)


@needs("gcc")
def test_a_law_and_c_take_nan_there_too(tmp_path):
    controller = built(control_horizon=1)
    law, expected = controller.explicit(reference_bounds=(-1, 1)), controller.solve(XI, [0.3, 0]).u
    assert_allclose(law(XI, [0.3, np.nan])[:2], expected, atol=1e-9)
    assert_allclose(controller.explicit(reference=[0.3, np.nan])(XI)[:2], expected, atol=1e-9)
    rows = [[*XI, 0.3, np.nan], [*XI, np.nan, 0]]
    for policy, options in ((law.first_input(), {}), (controller, {"reference": True})):
        actual = answers(tmp_path, policy, "double", EVALUATE, rows, **options)
        assert_array_equal(actual[:, 0], [0, 2])
        assert_allclose(actual[0, 1:], expected, atol=1e-8)
