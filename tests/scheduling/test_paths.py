"""A schedule gives one answer as a controller, a law, a file, a block and in C."""

import pickle
import zipfile
from functools import cache
from pathlib import Path

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.compiling import (
    CORTEX_M4,
    STRICT,
    answers,
    deepest_stack,
    run,
    run_on_cortex_m4,
)
from testbed.nonlinear import PLANTS
from tests.support.marks import needs

FIXTURES = Path(__file__).parents[1] / "fixtures"
SMALL = {"past": 6, "horizon": 12, "control_horizon": [1, 3]}
CASES = {
    "cone": SMALL | {"du_bounds": (-30, 30)},
    "valve": SMALL | {"current_output": False, "order": 3, "terminal_cost": "lqr"},
    "ship": SMALL | {"horizon": 25, "order": "auto", "past": 10},
    "mixer": SMALL | {"control_horizon": 1, "y_bounds": (0, [0.9, 60]), "soft_outputs": [1e5, 50]},
}
CASES["mixer"] |= {"y_bounds_at": [5, 11], "offset_free": False}
STEP = """
    real x[LAW_MEASURED + LAW_OUTPUTS + LAW_DISTURBANCES], out[1 + LAW_INPUTS];
    const real *r = x + LAW_MEASURED, first[] = {%s};
    law_state state;
    law_init(&state, first);
    while (fread(x, sizeof x, 1, stdin)) {
        out[0] = (real)law_step(&state, x, r, %s out + 1);
        fwrite(out, sizeof out, 1, stdout);
    }
"""


@cache
def scheduled(name):
    return PLANTS[name].scheduled(PLANTS[name].log(0), **CASES[name])


@cache
def law_of(name):
    forecast = {"disturbance_bounds": (0, 20)} if PLANTS[name].disturbances else {}
    return scheduled(name).explicit(reference_bounds=(-100, 100), **forecast)


@cache
def closed_loop(name, **bounds):
    """The readings, set points and disturbances of each sample; and the inputs."""
    plant, rows = PLANTS[name], []
    loop = dpc.RecedingHorizon(scheduled(name), initial_input=plant.start_input)

    def decide(y, r, d, *_):
        rows.append(np.hstack([y, r, d]))
        return loop.step(y, r, d if len(d) else None, **bounds)

    u = plant.run(decide)[1]
    return np.array(rows), u


def assert_c_follows(folder, name, policy, dtype, atol, bounds=(), **options):
    plant, (rows, u) = PLANTS[name], closed_loop(name, **dict(bounds))
    more = "r + LAW_OUTPUTS," * plant.disturbances
    more += "".join(f"(const real[]){{{low}, {high}}}," for _, (low, high) in bounds)
    body = STEP % (",".join(map(str, plant.start_input)), more)
    found = answers(folder, policy, dtype, body, rows, **options)
    assert set(found[policy.layout.past :, 0]) == {0}
    assert_allclose(found[:, 1:], u, atol=atol)


@pytest.mark.parametrize("name", CASES)
def test_the_law_its_file_its_pickle_and_the_block_agree(tmp_path, name):
    plant, law, (rows, u) = PLANTS[name], law_of(name), closed_loop(name)
    law.first_input().save(tmp_path / "a.law")
    p, start = law.layout.outputs, {"initial_input": plant.start_input}
    for policy in (pickle.loads(pickle.dumps(law)), dpc.ScheduledLaw.load(tmp_path / "a.law")):
        loop = dpc.RecedingHorizon(policy, **start)
        for row, expected in zip(rows, u, strict=True):
            y, r, d = np.split(row, [p, 2 * p])
            assert_allclose(loop.next_input(r, None, *arguments(law, y, d)), expected, atol=1e-6)
            loop.update(expected, y, d if len(d) else None)
    for policy in (scheduled(name), law):
        block = policy.to_iosystem(True, **start)
        found = control.input_output_response(block, plant.dt * np.arange(150), rows[:150].T)
        assert_allclose(np.reshape(found.outputs, (-1, 150)).T, u[:150], atol=1e-5)


def arguments(law, y, d):
    return d if len(d) else None, y if law.layout.current_output else None


def test_a_batch_gives_what_single_calls_and_solve_give():
    log, law = PLANTS["cone"].log(1), law_of("cone")
    xi = np.array([log[:k].window(6) for k in range(100, 4000, 200)])
    y = log.outputs[:, 100::200].T
    expected = [
        scheduled("cone").solve(a, b, output=b).inputs[0] for a, b in zip(xi, y, strict=True)
    ]
    assert_allclose(law(xi, y, output=y), expected, atol=1e-7)
    assert_allclose(law(xi[3], y[3], output=y[3]), expected[3], atol=1e-7)
    with pytest.raises(dpc.DataError, match=r"y\[0\] is nan"):
        law(xi[3], 0.5, output=[np.nan])


@pytest.mark.thorough
@needs("gcc")
@pytest.mark.parametrize("name", CASES)
def test_the_solver_and_both_forms_of_the_law_in_c_agree(tmp_path, name):
    assert_c_follows(tmp_path, name, scheduled(name), "double", 1e-5, reference=True, bridge=1)
    for form in ("regions", "lattice"):
        assert_c_follows(tmp_path, name, law_of(name).first_input(), "double", 1e-5, form=form)


@needs("gcc")
def test_bounds_may_change_at_run_time_in_c(tmp_path):
    given = {"bounds": (("u_bounds", (15, 85)),), "adjustable": ["u_bounds"], "reference": True}
    assert_c_follows(tmp_path, "cone", scheduled("cone"), "double", 1e-5, **given)


ON_THE_CHIP = """
#include "law.h"
static float run[240][4];

__attribute__((noinline)) static void control(void)
{
    float flow = 40, level = 0.25f;
    law_state state;
    law_init(&state, &flow);
    for (int k = 0; k < 240; k++) {
        float *r = run[k] + 1, *y = r + 1, *u = y + 1;
        *r = k < 80 ? 0.15f : k < 160 ? 0.85f : 0.4f, *y = level;
        run[k][0] = (float)law_step(&state, y, r, u);
        for (int i = 0; i < 40; i++) {
            float root, width = 0.1f + 0.6f * level;
            __asm__("vsqrt.f32 %0, %1" : "=t"(root) : "t"(level));
            level += 1e-5f * (flow - 80 * root) / (0.8f * width * width);
            flow += (*u - flow) / 60;
        }
    }
}
"""


@needs("qemu-system-arm")
def test_it_holds_the_tank_on_a_cortex_m4_with_one_copy_of_the_solver(tmp_path):
    controller, figures = scheduled("cone"), []
    for policy in (controller.controllers[3], controller):
        export = policy.to_c(tmp_path, "law", "float", reference=True)
        flags = *STRICT, *CORTEX_M4, "-Os", "-Wdouble-promotion", "-fcallgraph-info=su"
        run(tmp_path, "arm-none-eabi-gcc", *flags, "-c", "law.c")
        text, data, bss = map(int, run(tmp_path, "arm-none-eabi-size", "law.o").split()[6:9])
        figures.append([text - export.table_bytes, export.ram_bytes, export.table_bytes])
        assert deepest_stack(tmp_path, "law_step") + 60 <= export.ram_bytes and data == bss == 0
    assert np.all(np.divide(*figures[::-1]) <= [1.25, 1.1, 6.9])

    status, r, y, u = run_on_cortex_m4(tmp_path, ON_THE_CHIP).reshape(-1, 4).T
    loop = dpc.RecedingHorizon(controller, initial_input=40)
    for k in range(240):
        assert loop.next_input(r[k], output=y[k])[0] == pytest.approx(u[k], abs=0.02)
        loop.update(u[k])
    assert not status[6:].any() and y[79::80] == pytest.approx(r[79::80], abs=0.002)


def test_integers_are_refused_with_the_reason(tmp_path):
    with pytest.raises(ValueError, match="not proven"):
        law_of("cone").to_c(tmp_path, "law", "int16", "lattice", (0, 100))
    assert not list(tmp_path.iterdir())


def test_a_damaged_or_foreign_file_is_refused(tmp_path):
    law, path = law_of("cone").first_input(), tmp_path / "a.law"
    law.save(path)
    good = path.read_bytes()
    with pytest.raises(dpc.DataError, match="Use ScheduledLaw.load"):
        dpc.PiecewiseAffineLaw.load(path)
    for damaged, message in [
        (good[:-1], "truncated"),
        (good.replace(b'"points": [0.', b'"points": [-.', 1), "header"),
        (good.replace(b'"by": "y', b'"by": "u', 1), "checksum"),
        (good[:-99] + bytes([good[-99] ^ 1]) + good[-98:], "checksum"),
        (good.replace(b'"version": 1', b'"version": 9', 1), "newer"),
        ((FIXTURES / "version_3.law").read_bytes(), "Use PiecewiseAffineLaw.load"),
    ]:
        path.write_bytes(damaged)
        with pytest.raises(dpc.DataError, match=message):
            dpc.ScheduledLaw.load(path)


def test_the_stored_forms_open():
    with zipfile.ZipFile(FIXTURES / "scheduled_version_1.zip") as archive:
        opened = [pickle.loads(archive.read(f"{x}.pickle")) for x in ("controller", "law")]
        table = np.loadtxt(archive.read("answers.txt").splitlines())
    law = dpc.ScheduledLaw.load(FIXTURES / "scheduled_version_1.law")
    for *xi, r, y, u in table:
        found = [x(xi, r, output=y) for x in (law, opened[1])] + [
            opened[0].solve(xi, r, output=y).u
        ]
        assert_allclose(np.ravel(found), u, atol=1e-7)
    assert opened[0].review().stable
