"""A noisy plant with two inputs and two outputs tracks set points through a disturbance."""

from pathlib import Path

import control
import numpy as np

import dpc

NOISE, LIMIT, RATE = 0.01, 1.5, 0.25
A = np.array([[0.85, 0.08], [0.05, 0.9]])
B = np.array([[0.25, 0.04], [0.03, 0.15]])
generator = np.random.default_rng(0)

u = dpc.excitation((-1, 1), past=6, horizon=15, inputs=2, samples=1000, hold=3)
y = control.forced_response(control.ss(A, B, np.eye(2), 0, dt=1), inputs=u).outputs
record = dpc.Trajectory(u, y + generator.normal(0, NOISE, y.shape), dt=1)

bounds = {"u_bounds": (-LIMIT, LIMIT), "y_bounds": (-1.2, 1.2)}
controller = dpc.ReducedDPCController(
    horizon=15,
    past=6,
    R_rate=2,
    du_bounds=(-RATE, RATE),
    soft_outputs=1e3,
    control_horizon=4,
    offset_free=True,
    **bounds,
).fit(record)

# This is the loop that would run on the hardware.
reference = np.zeros((2, 240))
reference[0, 20:], reference[1, 70:] = 1.0, -0.5
loop, x = dpc.RecedingHorizon(controller), np.zeros(2)
u, y = np.zeros((2, 2, reference.shape[1]))
for k in range(reference.shape[1]):
    u[:, k] = loop.next_input(reference[:, k])
    y[:, k] = x + generator.normal(0, NOISE, 2)
    loop.update(u[:, k], y[:, k])
    x = A @ x + B @ (u[:, k] + (np.array([0.4, -0.3]) if k >= 130 else 0))

error = np.abs(np.mean((y - reference)[:, -60:], axis=1)).max()
print(f"Mean steady error after the disturbance: {error:.4f} (noise {NOISE})")
print(f"Largest input: {np.abs(u).max():.6f} (bound {LIMIT})")
print(f"Largest move: {np.abs(np.diff(u)).max():.6f} (bound {RATE})")

path = Path("output/tracking.png")
path.parent.mkdir(exist_ok=True)
dpc.plot_closed_loop((u, y), reference, **bounds)[0].figure.savefig(path)
print(f"Saved {path}")
