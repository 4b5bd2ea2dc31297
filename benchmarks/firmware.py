"""One step of the exported C on this machine, and its size on a Cortex-M4."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import dpc
from benchmarks.measure import best_times, heading, row
from benchmarks.peers import bare_quadprog
from benchmarks.steps import POINTS, SMALL_PLANTS, feasible_windows
from testbed.plants import PLANTS

CORTEX_M4 = "arm-none-eabi-gcc -Os -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
# Prints the least seconds per step. The law is a separate unit, so no call can be dropped.
TIMER = r"""
#include <stdio.h>
#include <time.h>
#include "law.h"

int main(void)
{
    static float points[POINTS][LAW_PARAMETERS], u[LAW_RESULTS];
    double best = 1e9;
    if (fread(points, sizeof points, 1, stdin) != 1) return 1;
    for (int repeat = 0; repeat < 25; repeat++) {
        struct timespec start, end;
        int status = 0;
        clock_gettime(CLOCK_MONOTONIC, &start);
        for (int k = 0; k < POINTS; k++) status |= law_evaluate(points[k], u);
        clock_gettime(CLOCK_MONOTONIC, &end);
        if (status) return status;
        const double seconds = (end.tv_sec - start.tv_sec) + 1e-9 * (end.tv_nsec - start.tv_nsec);
        best = seconds < best ? seconds : best;
    }
    printf("%g\n", best / POINTS);
}
"""
# Prints each point's least seconds per step. Between two visits to a point all the others are
# solved, as the peers solve them, so that the processor cannot learn its branches.
POINT_TIMER = r"""
#include <stdio.h>
#include <time.h>
#include HEADER

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)(time.tv_sec % 1000) + 1e-9 * (double)time.tv_nsec;
}

int main(void)
{
    static REAL points[POINTS][PARAMETERS], u[64];
    static double best[POINTS];
    if (fread(points, sizeof points, 1, stdin) != 1) return 1;
    for (int turn = 0; turn < TURNS; turn++) {
        for (int k = 0; k < POINTS; k++) {
            const double start = now();
            if (EVALUATE(points[k], u) > WORST_STATUS) return 2;
            const double seconds = now() - start;
            best[k] = turn && best[k] < seconds ? best[k] : seconds;
        }
    }
    for (int k = 0; k < POINTS; k++) printf("%g\n", best[k]);
}
"""


def run(folder, command, given=b""):
    done = subprocess.run(
        command.split(), cwd=folder, input=given, stdout=subprocess.PIPE, check=True
    )
    return done.stdout.split()


def step_seconds(folder, name, points, turns=25):
    """Each point's time, with one reading of the clock. Rounded points may be infeasible."""
    real = {"float64": "double", "float32": "float", "int16": "int16_t"}[points.dtype.name]
    Path(folder, "timer.c").write_text(POINT_TIMER)
    run(
        folder,
        f'gcc -O2 -DHEADER="{name}.h" -DEVALUATE={name}_evaluate -DREAL={real} -DTURNS={turns} '
        f"-DPOINTS={len(points)} -DPARAMETERS={points.shape[1]} "
        f"-DWORST_STATUS={int(real != 'double')} "
        f"timer.c {name}.c -o timer",
    )
    return np.array(run(folder, "./timer", points.tobytes()), float)


def flash_bytes(folder):
    if shutil.which("arm-none-eabi-gcc") is None:
        return "no cross-compiler"
    run(folder, f"{CORTEX_M4} -c law.c")
    return int(run(folder, "arm-none-eabi-size law.o")[6])


def compiled_steps():
    """The first input in C (float, gcc -O2) against quadprog, and its size on a Cortex-M4"""
    heading("Plant", "Regions", "Tables (B)", "Flash (B)", "Step (ns)", "quadprog (µs)", "Ratio")
    for name in SMALL_PLANTS:
        controller = PLANTS[name].from_data()
        law = controller.explicit().first_input()
        points = feasible_windows(PLANTS[name], law)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", dpc.DataWarning)  # only time and size matter here
            export = law.to_c(folder, "law", "float")
            Path(folder, "timer.c").write_text(TIMER)
            run(folder, f"gcc -O2 -DPOINTS={POINTS} timer.c law.c -o timer")
            step = float(run(folder, "./timer", points.astype(np.float32).tobytes())[0])
            flash = flash_bytes(folder)
        peer = best_times(bare_quadprog(controller.qp, points), repeats=25)[0] / POINTS
        row(name, len(law), export.table_bytes, flash, 1e9 * step, 1e6 * peer, peer / step)
