"""Logs of a random loop of the reference cases in service, as `check` is given them."""

import numpy as np

import dpc


def service_log(loop, controller, moves=(0, 8, 0, -8), gain=1.0, sticks=0.0, delay=0, holds=2.0):
    """The `loop` under `controller`, with its own noise, drift, upset and backlash.

    The set point takes the `moves`, in % of the valve, each for `holds` settling times. The plant
    has `gain` times its gain and a further `delay`, and its valve `sticks` by this many per cent.
    """
    rng = np.random.default_rng([loop.seed, 35])
    settling = loop.path.settling
    wanted = loop.y0 + loop.gain * np.repeat(moves, int(1.3 * holds * settling))
    load = np.cumsum(rng.normal(0, loop.drift / np.sqrt(settling), len(wanted)))
    load[int(len(load) * rng.uniform(0.3, 0.85)) :] += loop.upset
    running = dpc.RecedingHorizon(controller)
    running.start(loop.u0, loop.y0)
    advance, stem, y, on_the_way, rows = loop.path.running(), 0.0, 0.0, [0.0] * delay, []
    for r, d in zip(wanted, load, strict=True):
        reading = loop.y0 + y + loop.noise * rng.normal()
        reading = loop.resolution * np.round(reading / loop.resolution)
        u = running.step(reading, r).item() - loop.u0
        rows.append((loop.u0 + u, reading))
        if abs(u - stem) > sticks:
            stem = np.clip(stem, u - loop.backlash / 2, u + loop.backlash / 2)
        on_the_way.append(stem + d)
        y = advance(gain * on_the_way.pop(0))
    return dpc.Trajectory(*np.transpose(rows), 1, set_points=wanted)
