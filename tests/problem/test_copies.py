"""What a controller returns can be pickled and copied."""

import copy
import pickle
import pickletools

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc

PLANT = control.ss(1.2, 1, 1, 1, dt=1)
U = np.array([-0.6, 0, 0, 0, 0.5, 0.5, 1])
RECORD = control.forced_response(PLANT, np.arange(7), U, 0.5)
Y = RECORD.outputs
COPIES = [lambda thing: pickle.loads(pickle.dumps(thing)), copy.deepcopy]


def classes_in(thing):
    operations = pickletools.genops(pickle.dumps(thing, protocol=2))
    named = [name for operation, name, _ in operations if operation.name == "GLOBAL"]
    return {name.split()[1] for name in named if name.startswith("dpc")}


@pytest.mark.parametrize("copied", COPIES)
def test_copied_matrices_are_those_of_the_record(copied):
    matrices = copied(dpc.ReducedDPCController(2, 1, R=0.5, Phi=3).fit(RECORD).matrices)
    assert_array_equal(matrices.W_p, [U[:5], Y[:5]])
    assert_array_equal(matrices.Y_f, [Y[1:6], Y[2:]])
    assert_allclose(matrices.W_p @ matrices.V_p, np.zeros((2, 3)), atol=1e-12)
    assert_allclose(matrices.K_f, 3 * matrices.V_p.T @ np.transpose([U[1:6], U[2:]]))
    assert not hasattr(matrices, "Gamma")


@pytest.mark.parametrize("copied", COPIES)
def test_copied_matrices_are_those_of_the_model(copied):
    matrices = copied(dpc.MPCController(2, 1, R=0.5).fit(PLANT).matrices)
    assert_allclose(matrices.O, [[1], [1.2]])
    assert_allclose(matrices.T, [[1, 0], [1, 1]])
    assert_allclose(matrices.Gamma, [[-0.2, 1.2]])  # x⁺ = 1.2 (y − u) + u
    assert not hasattr(matrices, "W_p")


@pytest.mark.parametrize("kind", [dpc.MPCController, dpc.DeePCController, dpc.ReducedDPCController])
def test_a_pickle_of_matrices_names_public_classes_and_carries_the_version(kind):
    matrices = kind(2, 1, R=0.5).fit(RECORD).matrices
    assert {"Matrices"} <= classes_in(matrices) <= set(dpc.__all__)
    with pytest.raises(dpc.DataError, match="newer"):
        matrices.__setstate__(matrices.__getstate__() | {"version": 99})


@pytest.mark.parametrize("copied", COPIES)
def test_a_copied_deepc_solution_keeps_its_combination_and_not_the_record(copied):
    solution = dpc.DeePCController(2, 1, R=0.5).fit(RECORD).solve([0.5, 1])
    assert_allclose(np.array([U[:5], Y[:5]]) @ copied(solution).z, [0.5, 1])
    assert classes_in(solution) == {"Solution", "Legend"}


@pytest.mark.parametrize("copied", COPIES)
def test_the_other_results_can_be_copied(copied, tmp_path):
    controller = dpc.MPCController(2, 1, R=0.5, u_bounds=(-1, 1)).fit(PLANT)
    law = controller.explicit().first_input()
    point = [0.1, 0.2]
    u = controller.solve(point).u
    region = copied(law.regions[int(law.locate(point))])
    integers = copied(law.lattice((-1, 1)))
    assert_array_equal(copied(controller.solve(point)).u, u)
    assert_allclose(region.gain @ point + region.offset, u)
    assert_allclose(copied(law.lattice())(point), u)
    assert_allclose(integers.decode(integers(integers.encode(point))[0]), u, atol=1e-3)
    assert copied(law.verify(controller, 20))
    assert copied(law.to_c(tmp_path, "law")).header == tmp_path / "law.h"
    assert copied(dpc.simulate(controller, reference=0, steps=5)).statuses == ("optimal",) * 5
