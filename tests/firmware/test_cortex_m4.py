"""The solver on a Cortex-M4: what it links to, what it takes, and a loop under an emulator."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.compiling import CORTEX_M4, STRICT, TYPES, deepest_stack, run, run_on_cortex_m4
from testbed.plants import DOUBLE_INTEGRATOR
from testbed.shipped import ALL_BOUNDS, BLOCKS, HEATERS, closed_loop_cost, heater, shipped
from tests.support.marks import needs, needs_reference

pytestmark = needs("arm-none-eabi-gcc")
HEATER_CASES = ["simulated heater", pytest.param("heater", marks=needs_reference)]
STEPS = 120
CORTEX_M0 = ["-mcpu=cortex-m0", "-mthumb"]
# The plant is simulated on the chip.
MAIN = """
#include "law.h"

static const float A[4][4] = %s, B[4][2] = %s;
static float run[%d][7];

__attribute__((noinline)) static void control(void)
{
    static float x[4], next[4];
    static const float first[2] = {30, 30};
    law_state state;
    law_init(&state, first);
    for (unsigned k = 0; k < sizeof run / sizeof *run; k++) {
        float *r = run[k] + 1, *u = r + 2, *y = u + 2;
        r[0] = k < 60 ? 50 : 65, r[1] = k < 60 ? 35 : 45;
        run[k][0] = (float)law_input(&state, r, u);
        y[0] = 23 + x[2], y[1] = 23 + x[3];
        law_update(&state, u, y);
        for (int i = 0; i < 4; i++) {
            next[i] = B[i][0] * u[0] + B[i][1] * u[1];
            for (int j = 0; j < 4; j++) next[i] += A[i][j] * x[j];
        }
        for (int i = 0; i < 4; i++) x[i] = next[i];
    }
}
"""


def braces(matrix):
    return str(matrix.tolist()).replace("[", "{").replace("]", "}")


@needs("qemu-system-arm")
@pytest.mark.parametrize("name", HEATER_CASES)
def test_the_heater_runs_a_closed_loop_under_qemu(tmp_path, name):
    case = shipped(name)
    case.to_c(tmp_path, "law", "float")
    main = MAIN % (braces(HEATERS.A), braces(HEATERS.B), STEPS)
    from_c = run_on_cortex_m4(tmp_path, main).reshape(STEPS, 7)
    status, r, u, y = np.hsplit(from_c, [1, 3, 5])
    assert status.ravel().tolist() == [3] * 6 + [0] * (STEPS - 6)

    loop = dpc.RecedingHorizon(case.controller, initial_input=30)
    for k in range(STEPS):
        assert_allclose(u[k], loop.next_input(r[k]), atol=0.02)
        loop.update(u[k], y[k])
    assert_allclose(y[59], [50, 35], atol=0.5)
    assert abs(y[-1, 0] - 60) < abs(y[-1, 0] - 65) / 4  # its soft bound outweighs the set point


@pytest.mark.parametrize("level", ["-Os", "-O2"])
@pytest.mark.parametrize("name", HEATER_CASES)
def test_the_heater_fits_24_kilobytes_of_flash_and_12_of_ram(tmp_path, name, level):
    export = shipped(name).to_c(tmp_path, "law", "float")
    options = (
        *STRICT,
        "-Wdouble-promotion",
        "-fstack-usage",
        "-fcallgraph-info=su",
        level,
        *CORTEX_M4,
    )
    run(tmp_path, "arm-none-eabi-gcc", *options, "-c", "law.c")
    text, data, bss = map(int, run(tmp_path, "arm-none-eabi-size", "law.o").split()[6:9])
    frames = [line.split("\t") for line in (tmp_path / "law.su").read_text().splitlines()]
    assert export.table_bytes < text <= 24_000 and data == bss == 0
    assert {kind for *_, kind in frames} == {"static"}
    assert deepest_stack(tmp_path, "law_step") <= export.ram_bytes <= 12_000
    assert run(tmp_path, "arm-none-eabi-nm", "-u", "law.o") == b""


def test_blocks_of_moves_halve_the_heater_and_cost_little(tmp_path):
    cases, figures = (shipped("simulated heater"), heater(control_horizon=BLOCKS)), []
    for case in cases:
        export = case.to_c(tmp_path, "law", "float")
        run(tmp_path, "arm-none-eabi-gcc", "-Os", *CORTEX_M4, "-c", "law.c")
        flash = int(run(tmp_path, "arm-none-eabi-size", "law.o").split()[6])
        figures.append([flash, export.ram_bytes, closed_loop_cost(case.controller)])
    assert np.all(np.divide(*figures[::-1]) <= [0.5, 0.5, 1.03])


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("form", ["one move", "solver", "regions", "lattice", "everything"])
def test_ram_bytes_is_a_bound_and_no_build_warns(tmp_path, form, dtype):
    options = {"horizon": 1, "terminal_cost": "lqr"} if form == "one move" else {"horizon": 3}
    options |= {"past": 3, "R_rate": 1, "u_bounds": (-1, 1), "offset_free": True}
    extras = {"reference": True, "adjustable": ALL_BOUNDS, "preview": True, "bridge": 2}
    if form == "everything":
        options |= {"du_bounds": (-1, 1), "y_bounds": (-9, 9), "current_output": True}
    controller = dpc.MPCController(**options).fit(DOUBLE_INTEGRATOR.system)
    if form in ("regions", "lattice"):
        export = controller.explicit().first_input().to_c(tmp_path, "law", dtype, form)
    else:
        export = controller.to_c(tmp_path, "law", dtype, **extras if form == "everything" else {})
    state = (
        np.dtype(TYPES[dtype]).itemsize * (controller.layout.xi_size + 1)
        + 8
        + 4 * (form == "everything")
    )
    for core, level in product((CORTEX_M4, CORTEX_M0), ("-O1", "-O2", "-O3", "-Os")):
        flags = *STRICT, *core, level, "-fcallgraph-info=su"
        run(tmp_path, "arm-none-eabi-gcc", *flags, "-c", "law.c")
        assert deepest_stack(tmp_path, "law_step") + state <= export.ram_bytes
