"""Replace an oven's PID with one call of `tune`, from a log taken while its old PI controller ran.

The rival is a fair one: the PID with the least error after a load at the same robustness and noise,
tuned from a long and flawless test. `tune` sees only the old log, with its bad readings.
"""

from pathlib import Path

import control
import numpy as np

import dpc

FOLDER = Path("output")
DT, SENSOR_NOISE, INPUT_NOISE, PEAK = 5.0, 0.05, 1.0, 1.6
# Two lags and a dead time of 20 s, around 40 % and 120 degrees.
MODEL = control.c2d(control.tf(1.5, [3000, 130, 1]), DT) * control.tf(1, [1, 0, 0, 0, 0], DT)
OVEN = control.ss(MODEL)


def oven():
    """A function that applies a power for one sample, and returns the new temperature."""
    x = np.zeros(OVEN.nstates)

    def advance(power, disturbance=None):
        x[:] = OVEN.A @ x + OVEN.B[:, 0] * (power - 40)
        return 120 + (OVEN.C @ x)[0]

    return advance


def old_log():
    """A PI holds the oven while a test signal is added to its output, and draughts disturb it."""
    test = dpc.excitation((-10, 10), past=10, horizon=30, samples=2000, hold=8)[0]
    noise = np.random.default_rng(0).normal(0, SENSOR_NOISE, 2000)
    draughts = np.random.default_rng(1).normal(0, 0.5, 2000)
    old_pi = dpc.PID(gain=0.9, integral_time=100, dt=DT)
    scenario = {"reference": 120, "load": test + draughts, "noise": SENSOR_NOISE}
    run = dpc.simulate(old_pi, oven(), initial_input=40, **scenario)
    y = run.outputs[0] + noise
    y[[310, 1240]], y[777], y[1500:1560] = -127, y[777] + 2, y[1500]
    return dpc.Trajectory(run.inputs + test, y, DT, ["heater"], ["temperature"])


def best_pid():
    """The PID with the least error after a load, within the same limits."""
    u = dpc.excitation((30, 50), past=10, horizon=30, samples=5000, hold=8)[0]
    y = 120 + control.forced_response(OVEN, inputs=u - 40).outputs
    y += np.random.default_rng(2).normal(0, SENSOR_NOISE, len(u))
    flawless_log = dpc.Trajectory(u, y, DT, ["heater"], ["temperature"])
    return dpc.tune_pid(flawless_log, (0, 100), max_sensitivity=PEAK, input_noise=INPUT_NOISE)


def main():
    FOLDER.mkdir(exist_ok=True)
    log = old_log()
    print(dpc.report(log), end="\n\n")

    controller = dpc.tune(log, u_bounds=(0, 100), max_sensitivity=PEAK, input_noise=INPUT_NOISE)
    review = controller.review()
    print(controller, review, sep="\n\n", end="\n\n")
    review.plot()[0].figure.savefig(FOLDER / "replace_pi_review.png")

    # A small step; a door that opens; and a step so large that the heater saturates.
    parts = {"set point": slice(0, 90), "load": slice(90, 190), "saturation": slice(190, 300)}
    set_points = np.repeat([120.0, 125.0, 165.0], [10, 180, 110])
    loads = np.repeat([0.0, -20.0], [90, 210])
    scenario = {"reference": set_points, "load": loads, "noise": SENSOR_NOISE, "initial_input": 40}
    tuned, rival = (dpc.simulate(x, oven(), **scenario) for x in (controller, best_pid()))
    for name, part in parts.items():
        old, new = (
            DT * np.abs(x - set_points)[part].sum() for x in (rival.outputs[0], tuned.outputs[0])
        )
        print(f"Error after the {name}: PID {old:.1f}, dpc {new:.1f} degree-seconds")
    runs = {"dpc.tune": tuned, "the best PID": rival}
    dpc.plot_closed_loop(runs)[0].figure.savefig(FOLDER / "replace_pi.png")
    print(f"Saved the plots in {FOLDER}/")


if __name__ == "__main__":
    main()
