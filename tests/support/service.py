"""Plants with several inputs, and their loops in service with noise."""

from functools import cache

import control
import numpy as np

import dpc
from tests.support.steps import bumps, logged, polynomial


def path(gain, lags, delay=0, integrates=False):
    denominator = np.polymul(polynomial(lags), [1, 0] if integrates else [1])
    return control.c2d(control.tf(gain, denominator), 1) * control.tf(1, [1] + [0] * delay, 1)


def plant_of(rows):
    """One system from the paths to each output."""
    paths = [control.ss(effect) for row in rows for effect in row]
    p, m = len(rows), len(rows[0])
    summing, spreading = np.kron(np.eye(p), np.ones(m)), np.tile(np.eye(m), (p, 1))
    each = control.append(*paths)
    return control.ss(each.A, each.B @ spreading, summing @ each.C, 0, 1)


OVEN = plant_of([[path(1, (20, 5), 4)]])
TANK = plant_of([[path(0.02, (10,), 4, integrates=True)]])
JACKET = plant_of([[path(0.8, (15, 4), 2), path(-0.5, (10,), 3)]])
MIXER = plant_of([[path(1, (8,), 1), path(0.4, (6,), 2)], [path(-0.3, (7,), 1), path(1, (9,), 1)]])


def bump_test(plant, noise=0.05, hold=70, size=1):
    u = size * np.kron(np.eye(plant.ninputs), bumps(hold))
    return logged(u, control.forced_response(plant, inputs=u, squeeze=False).outputs, noise)


@cache
def identified(plant):
    return dpc.identify(bump_test(plant))


@cache
def tuned(plant, **options):
    return dpc.tune(identified(plant), (0, 100), **options)


def served(step, plant, samples, noise=0.05):
    """The inputs and the true outputs under `step(k, readings)`, from rest at u = 40 and y = 50."""
    x, rng, rows = np.zeros(plant.nstates), np.random.default_rng(1), []
    for k in range(samples):
        y = 50 + plant.C @ x
        u = step(k, y + rng.normal(0, noise, len(y)))
        rows.append((u, y))
        x = plant.A @ x + plant.B @ (u - 40)
    return [np.transpose(signal) for signal in zip(*rows, strict=True)]


def started(controller, **options):
    loop = dpc.RecedingHorizon(controller, **options)
    loop.start([40] * controller.layout.inputs, [50] * controller.layout.outputs)
    return loop
