"""From a log to C: export a law, compile it, and let the compiled code control the plant."""

import shutil
import subprocess
from pathlib import Path

import control
import numpy as np

import dpc

FOLDER = Path("output/firmware")
# The firmware. Its actuator is the standard output, and its sensor the standard input.
MAIN = r"""
#include <stdio.h>
#include "motor.h"

int main(void)
{
    motor_state state;
    float reference, u, y;
    motor_init(&state, 0);
    while (scanf("%f", &reference) == 1) {
        const int status = motor_input(&state, &reference, &u);
        /* MOTOR_NO_READING, like any other fault, leads to the value that is safe: no voltage. */
        if (status != MOTOR_OK && status != MOTOR_STARTING) u = 0;
        printf("%.9g\n", u);
        fflush(stdout);
        if (scanf("%f", &y) != 1) return 1;
        motor_update(&state, &u, &y); /* a reading of NaN counts as lost */
    }
    return 0;
}
"""

compiler = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
if compiler is None:
    raise SystemExit("This example needs a C compiler.")
FOLDER.mkdir(parents=True, exist_ok=True)
generator = np.random.default_rng(0)

# A motor's angle under a voltage, logged with noise.
plant = control.c2d(control.ss([[0, 1], [0, -2]], [[0], [4]], [[1, 0]], 0), 0.1)
u = dpc.excitation((-1, 1), past=6, horizon=12, samples=600, hold=3)[0]
y = control.forced_response(plant, inputs=u).outputs + generator.normal(0, 0.002, len(u))
table = np.column_stack([0.1 * np.arange(len(u)), u, y])
np.savetxt(FOLDER / "log.csv", table, "%.4f", ",", header="time,voltage,angle", comments="")

records = dpc.read_log(FOLDER / "log.csv", "voltage", "angle", "time")
controller = dpc.ReducedDPCController(
    horizon=12, past=6, R=0.05, u_bounds=(-1, 1), control_horizon=4, order=2
).fit(records)
law = controller.explicit(reference_bounds=(-3, 3)).first_input()
export = law.to_c(FOLDER, name="motor", dtype="float")
print(f"{len(law)} regions, {export.table_bytes} bytes of tables")
print(f"At most {export.worst_case_operations} operations a step")

(FOLDER / "main.c").write_text(MAIN)
subprocess.run([compiler, "-O2", "main.c", "motor.c", "-o", "motor"], cwd=FOLDER, check=True)

reference = np.repeat([0.0, 2.0, -1.0], [10, 40, 50])
u, y, twin = np.zeros((3, len(reference)))
x, python = np.zeros(2), dpc.RecedingHorizon(law)
pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
with subprocess.Popen([(FOLDER / "motor").resolve()], **pipes) as firmware:
    for k, set_point in enumerate(reference):
        print(set_point, file=firmware.stdin, flush=True)
        u[k], twin[k] = float(firmware.stdout.readline()), python.next_input(set_point)[0]
        y[k] = x[0] + generator.normal(0, 0.002)
        print(y[k], file=firmware.stdin, flush=True)
        python.update(u[k], y[k])
        x = plant.A @ x + plant.B[:, 0] * u[k]

print(f"Largest difference between C and Python: {np.abs(u - twin).max():.1e}")
print(f"Final error: {abs(y[-1] - reference[-1]):.3f}")
run = dpc.Trajectory(u, y, 0.1, ["voltage"], ["angle"])
dpc.plot_closed_loop(run, reference, u_bounds=(-1, 1))[0].figure.savefig(FOLDER / "run.png")
print(f"Saved the C code and run.png in {FOLDER}/")
