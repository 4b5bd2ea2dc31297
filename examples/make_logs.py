"""Write the simulated logs oven.csv and tank.csv, of which this folder has copies."""

from pathlib import Path

import control
import numpy as np

import dpc

FOLDER = Path("output")


def oven_log():
    """An oven under a sluggish PI, whose set point changes three times. A sample is a second."""
    # The heater acts through lags of 20 s and 6 s, and a dead time of 6 s.
    oven = control.c2d(control.tf(1.5, [120, 26, 1]), 1) * control.tf(1, [1, 0, 0, 0, 0, 0, 0], 1)
    old_pi = dpc.PID(gain=0.5, integral_time=30, dt=1, u_bounds=(-30, 70))
    set_points = np.repeat([0, 15, 0, -10], [40, 200, 200, 200])
    run = dpc.simulate(old_pi, oven, reference=set_points, noise=0.05, seed=0)
    noise = np.random.default_rng(0).normal(0, 0.05, len(set_points))  # what the PI saw
    # The oven rests at 105 °C with the heater at 30 %.
    return np.c_[run.time, 30 + run.inputs[0], 105 + run.outputs[0] + noise, 105 + set_points]


def tank_log():
    """A tank with a steady draw, and bumps in its hot and its cold valve. A sample is 5 s."""

    def answer(numerator, denominator, valve):
        effect = control.c2d(control.tf(numerator, denominator), 5) * control.tf(1, [1, 0], 5)
        return control.forced_response(effect, inputs=valve).outputs

    hot, cold = 10 * np.kron(np.eye(2), [0, 1, 0, -1, 0]).repeat(40, axis=1)
    level = 50 + answer(0.004, [10, 1, 0], hot) + answer(0.005, [10, 1, 0], cold)
    temperature = 45 + answer(0.4, [60, 1], hot) + answer(-0.3, [60, 1], cold)
    noisy = np.random.default_rng(1).normal([level, temperature], 0.05)
    return np.c_[5 * np.arange(len(hot)), 40 + hot, 50 + cold, noisy.T]


def write(name, header, table):
    np.savetxt(FOLDER / name, table, "%g", ",", header=header, comments="")
    print(f"Wrote {FOLDER / name}")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    oven = oven_log()
    oven[:, 1] = oven[:, 1].round(1)
    write("oven.csv", "time,heater,temperature,set_point", oven.round(2))
    write("tank.csv", "time,hot,cold,level,temperature", tank_log().round(2))
