"""Record a plant, fit a controller, compute its explicit law, and close the loop."""

from pathlib import Path

import control
import numpy as np

import dpc

# The plant stands in for your hardware: a double integrator. The controller never sees it.
plant = control.ss([[1, 1], [0, 1]], [[0.5], [1]], [[1, 0]], 0, dt=1)
u = dpc.excitation((-1, 1), past=2, horizon=5)
record = control.forced_response(plant, inputs=u)

bounds = {"u_bounds": (-1, 1), "y_bounds": (-25, 25)}
controller = dpc.ReducedDPCController(horizon=5, past=2, Q=1, R=0.01, **bounds).fit(record)
law = controller.explicit()
print(f"From {u.shape[1]} samples: a law with {len(law)} regions")
print(law.verify(controller))

# The plant starts away from rest; the block holds u = 0 until it has seen two samples.
loop = control.interconnect([plant, law.to_iosystem()], inplist=[], outlist=["u[0]", "y[0]"])
start = np.append([10, 1], np.zeros(loop.nstates - 2))
u, y = control.input_output_response(loop, np.arange(25), 0, start).outputs
print(f"Closed loop: y from {y[0]:.1f} to {abs(y[-1]):.1e}, with |u| at most {abs(u).max():.1f}")

figure = dpc.plot_closed_loop((u, y), reference=0, u_bounds=bounds["u_bounds"])[0].figure
path = Path("output/explicit_law.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path)
print(f"Saved {path}")
