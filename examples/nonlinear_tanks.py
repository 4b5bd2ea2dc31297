"""An explicit law, learned from a log, holds two nonlinear tanks at an operating point."""

from pathlib import Path

import control
import numpy as np

import dpc

NOISE, DT, PUMP, RATE, LEVEL = 0.002, 5.0, (0.2, 0.8), 0.05, 1.0
generator = np.random.default_rng(0)


def update(time, levels, inputs, params):
    """Each tank drains with the root of its level. A leak takes from the pump's flow."""
    pump, leak, _ = inputs
    flows = 0.5 * np.sqrt(np.maximum(levels, 0))
    return levels + DT * 0.1 * np.array([pump - leak - flows[0], flows[0] - flows[1]])


tanks = control.nlsys(
    update,
    lambda time, levels, inputs, params: levels[1] + inputs[2],
    inputs=["pump", "leak", "noise"],
    outputs="level",
    states=2,
    dt=DT,
)

pump = dpc.excitation((0.42, 0.58), past=8, horizon=20, samples=1500, hold=6, levels=3)[0]
signals = [pump, np.zeros(1500), generator.normal(0, NOISE, 1500)]
log = control.input_output_response(tanks, DT * np.arange(1500), signals, [LEVEL, LEVEL])
record = dpc.Trajectory(pump, log.outputs, DT, ["pump"], ["level"])

controller = dpc.ReducedDPCController(
    horizon=20,
    past=8,
    R_rate=20,
    u_bounds=PUMP,
    du_bounds=(-RATE, RATE),
    control_horizon=3,
    offset_free=True,
    order=2,
).fit(record)
law = controller.explicit(reference=LEVEL).first_input()
print(f"Law: {len(law)} regions")

# The tanks start low, under a manual pump setting; the leak opens half-way.
block = law.to_iosystem(initial_input=0.42)
loop = control.interconnect([tanks, block], inplist=["leak", "noise"], outlist=["pump", "level"])
time = DT * np.arange(240)
signals = [0.12 * (time >= 500), generator.normal(0, NOISE, len(time))]
start = np.append([0.7, 0.7], np.zeros(block.nstates))
pump, level = control.input_output_response(loop, time, signals, start).outputs

error = abs(np.mean(level[-60:]) - LEVEL)
print(f"Mean steady error after the disturbance: {error:.4f} (noise {NOISE})")
print(f"Largest input: {pump.max():.6f} (bound {PUMP[1]})")
print(f"Largest move: {np.abs(np.diff(pump)).max():.6f} (bound {RATE})")

run = dpc.Trajectory(pump, level, DT, ["pump"], ["level"])
path = Path("output/nonlinear_tanks.png")
path.parent.mkdir(exist_ok=True)
dpc.plot_closed_loop(run, LEVEL, u_bounds=PUMP)[0].figure.savefig(path)
print(f"Saved {path}")
