"""From a log to C in four calls: read, tune, review and export."""

from pathlib import Path

import control
import numpy as np

import dpc

FOLDER = Path("output")
FOLDER.mkdir(exist_ok=True)

# This stands in for your log: an oven at rest, whose heater then steps from 30 % to 50 %.
oven = control.c2d(control.tf(1.5, [3000, 130, 1]), 5) * control.tf(1, [1, 0, 0, 0], 5)
u = np.repeat([30, 50], [30, 120])
y = 105 + control.forced_response(oven, inputs=u - 30).outputs
table = np.c_[5 * np.arange(150), u, y + np.random.default_rng(0).normal(0, 0.05, 150)]
np.savetxt(FOLDER / "oven.csv", table, "%.2f", ",", header="time,heater,temperature", comments="")

log = dpc.read_log(FOLDER / "oven.csv", inputs="heater", outputs="temperature", time="time")
controller = dpc.tune(log, u_bounds=(0, 100))
print(controller.review())
export = controller.to_c(FOLDER, name="oven", dtype="float", reference=True)

run = dpc.simulate(controller, reference=[120] * 10 + [130] * 90, load=[0] * 55 + [-15] * 45)
run.plot()[0].figure.savefig(FOLDER / "quick_start.png")
print(f"Wrote {export.header}, {export.source} and {FOLDER / 'quick_start.png'}")
