"""The second example of Klädtke et al. (CDC 2022): 33 regions, whatever the data."""

from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np

import dpc

plant = control.ss([[1, 1], [0, 1]], [[0.5], [1]], [[1, 0]], 0, dt=1)
options = {"horizon": 5, "Q": 1, "R": 0.01, "u_bounds": (-1, 1), "y_bounds": (-25, 25)}
from_model = dpc.MPCController(**options).fit(plant).explicit()
print(f"MPC: {len(from_model)} regions")

generator = np.random.default_rng(0)
laws = []
for samples, past in ((17, 2), (50, 2), (50, 4), (500, 10)):
    record = control.forced_response(plant, inputs=generator.uniform(-1, 1, samples))
    controller = dpc.ReducedDPCController(past=past, **options).fit(record)
    laws.append(controller.explicit())
    sizes, recorded = controller.reduction, controller.matrices
    model = dpc.MPCController(past=past, **options).fit(plant).matrices
    assert np.allclose(recorded.Y_f, model.O @ model.Gamma @ recorded.W_p + model.T @ recorded.U_f)
    assert np.linalg.matrix_rank(recorded.U_f @ recorded.V_p) == sizes.mu == recorded.K_f.shape[1]
    print(
        f"DPC, N_d = {samples}, N_p = {past}: l = {sizes.l}, nu = {sizes.nu}, mu = {sizes.mu}, "
        f"{len(laws[-1])} regions"
    )

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
from_model.plot_regions(left).set_title("From the model")
laws[0].plot_regions(right).set_title("From 17 samples")
path = Path("output/paper_double_integrator.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path)
print(f"Saved {path}")
