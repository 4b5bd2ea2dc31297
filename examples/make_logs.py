"""Write the simulated log oven.csv: an oven under a sluggish PI, whose set point changes."""

from pathlib import Path

import control
import numpy as np

import dpc

DT = 1  # seconds
# The heater, in %, acts through lags of 20 s and 6 s, and a dead time of 6 s.
oven = control.c2d(control.tf(1.5, [120, 26, 1]), DT) * control.tf(1, [1, 0, 0, 0, 0, 0, 0], DT)
old_pi = dpc.PID(gain=0.5, integral_time=30, dt=DT, u_bounds=(-30, 70))

set_points = np.repeat([0, 15, 0, -10], [40, 200, 200, 200])
noise = np.random.default_rng(0).normal(0, 0.05, len(set_points))
run = dpc.simulate(old_pi, oven, reference=set_points, noise=0.05, seed=0)

# The oven rests at 105 °C with the heater at 30 %.
table = np.c_[run.time, 30 + run.inputs[0], 105 + run.outputs[0] + noise, 105 + set_points]
Path("output").mkdir(exist_ok=True)
header = "time,heater,temperature,set_point"
np.savetxt("output/oven.csv", table, ["%d", "%.1f", "%.2f", "%d"], ",", header=header, comments="")
print("Wrote output/oven.csv")
