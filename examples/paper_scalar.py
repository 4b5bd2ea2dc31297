"""The first example of Klädtke et al. (CDC 2022): its matrices and its two figures."""

from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np

import dpc

plant = control.ss(1.2, 1, 1, 1, dt=1)
u = [-0.6, 0, 0, 0, 0.5, 0.5, 1]
record = control.forced_response(plant, np.arange(7), u, 0.5)
options = {"horizon": 2, "Q": 0.5, "R": 0.5, "u_bounds": (-1, 1), "y_bounds": (-4, 4)}

mpc = dpc.MPCController(**options).fit(plant)
reduced = dpc.ReducedDPCController(past=1, Phi=2 * np.eye(2), **options).fit(record)
inputs, beta = mpc.explicit(), reduced.qp.explicit()

reduction = reduced.reduction
print(f"l = {reduction.l}, nu = {reduction.nu}, mu = {reduction.mu}")
recorded, model = reduced.matrices, mpc.replace(past=1).matrices
matrices = {  # each beside what the paper prints, or what follows from its definitions
    "W_p": (recorded.W_p, [[-0.6, 0, 0, 0, 0.5], [-0.1, 0, 0, 0, 0.5]]),
    "U_f": (recorded.U_f, [[0, 0, 0, 0.5, 0.5], [0, 0, 0.5, 0.5, 1]]),
    "Y_f": (recorded.Y_f, [[0, 0, 0, 0.5, 1], [0, 0, 0.5, 1, 2.1]]),
    "W_p^+": (reduction.W_p_pinv, [[-2, 2], [0, 0], [0, 0], [0, 0], [-0.4, 2.4]]),
    "V_p": (recorded.V_p, np.eye(5)[:, 1:4]),
    "Phi": (recorded.Phi, [[2, 0], [0, 2]]),
    "K_f": (recorded.K_f, [[0, 0], [0, 1], [1, 1]]),
    "H": (reduced.qp.H, [[1.75, 2.5], [2.5, 3.75]]),
    "F": (reduced.qp.F, [[-1.34, 8.04], [-1.96, 11.76]]),
    "O": (model.O, [[1], [1.2]]),
    "T": (model.T, [[1, 0], [1, 1]]),
    "Gamma": (model.Gamma, [[-0.2, 1.2]]),
}
for name, (matrix, printed) in matrices.items():
    print(f"{name} = {(matrix.round(10) + 0).tolist()}")
    assert np.allclose(matrix, printed), name
print(f"Regions: {len(inputs)} for MPC, {len(beta)} for DPC")

folder = Path("output")
folder.mkdir(exist_ok=True)
inputs.plot().figure.savefig(folder / "paper_figure_1.png")

# As in the paper, the past input and output are limited to their bounds for the picture.
figure = plt.figure(figsize=(10, 4.5), layout="constrained")
for i in range(2):
    axes = figure.add_subplot(1, 2, i + 1, projection="3d")
    beta.plot(axes, results=i, limits=([-1, -4], [1, 4]))
    axes.set(xlabel="$u_p$", xticks=[-1, 0, 1], ylabel="$y_p$", yticks=[-4, 0, 4])
    axes.set_zlabel(rf"$\beta_{i + 1}^*$")
    axes.view_init(elev=20, azim=-8)
figure.savefig(folder / "paper_figure_2.png")
print(f"Saved {folder / 'paper_figure_1.png'} and {folder / 'paper_figure_2.png'}")
