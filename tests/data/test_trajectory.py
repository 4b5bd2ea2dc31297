"""Records, and the signals that excite a plant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed.oracles import hankel_blocks
from testbed.plants import COUPLED, simulate

RECORD = dpc.Trajectory([[1, 2], [3, 4], [5, 6], [7, 8]], [10, 20, 30, 40], 0.1, ["a", "b"], "c")


def test_time_is_the_longer_axis():
    assert_array_equal(RECORD.inputs, [[1, 3, 5, 7], [2, 4, 6, 8]])
    assert_array_equal(RECORD.outputs, [[10, 20, 30, 40]])
    assert (len(RECORD), RECORD.input_names, RECORD.output_names) == (4, ["a", "b"], ["c"])


def test_a_window_holds_inputs_then_outputs_oldest_first():
    assert_array_equal(RECORD.window(2), [5, 6, 7, 8, 30, 40])
    assert_array_equal(RECORD[:1].window(1), [1, 2, 10])
    with pytest.raises(dpc.DataError, match="needs 5 samples"):
        RECORD.window(5)


def test_a_slice_keeps_the_names_and_scales_the_sample_time():
    assert (RECORD[1::2].dt, RECORD[1::2].input_names) == (0.2, ["a", "b"])
    assert_array_equal(RECORD[1::2].outputs, [[20, 40]])
    with pytest.raises(TypeError, match="sliced in time"):
        RECORD[0]


def test_resampling_held_inputs_gives_exact_data_of_the_slower_plant():
    u = dpc.excitation((-1, 1), past=3, horizon=4, inputs=2, samples=303, hold=3, levels=5)
    slow = dpc.Trajectory(u, simulate(COUPLED, u)[0], 0.5).resample(3)
    system = dpc.MPCController(4, 3, R=1).fit(slow).system
    assert system.dt == 1.5
    assert_allclose(np.sort(system.poles()), np.sort(COUPLED.poles() ** 3), atol=1e-9)


@pytest.mark.parametrize(("levels", "hold"), [(2, 1), (2, 4), (5, 2)])
def test_a_test_signal_is_within_bounds_and_exciting(levels, hold):
    u = dpc.excitation(([0, -3], [1, 5]), past=2, horizon=6, order=3, levels=levels, hold=hold)
    assert_allclose(np.unique(u[1]), np.linspace(-3, 5, levels))
    assert (u[0].min(), u[0].max()) == (0, 1)
    U_p, _, U_f, _ = hankel_blocks(dpc.Trajectory(u, u), 5, 6)
    assert np.linalg.matrix_rank(np.vstack([U_p, U_f])) == 2 * 11


def test_a_test_signal_that_cannot_excite_is_refused():
    with pytest.raises(ValueError, match="too few.*needs 17"):
        dpc.excitation((-1, 1), past=2, horizon=5, order=2, samples=16)
    with pytest.raises(ValueError, match="finite"):
        dpc.excitation((0, np.inf), past=2, horizon=5)
