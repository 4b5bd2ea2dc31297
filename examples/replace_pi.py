"""Replace an oven's PID with one call of `tune`, from a log taken while its old PI controller ran.

The rival is a fair one: the PID with the least error after a load at the same robustness and noise,
tuned on the true oven and with anti-windup. `tune` sees only the log, with its bad readings.
"""

from pathlib import Path

import control
import numpy as np
from scipy import optimize, signal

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


def under_pid(gains, set_points, loads, test_signal=0.0):
    """The readings and the powers. The integrator stops while it would wind up."""
    (kp, ki, kd, pole), plant, noise = gains, oven(), np.random.default_rng(0)
    temperature, last, total, slope, rows = 120.0, 120.0, 40.0, 0.0, []
    for set_point, load, extra in np.broadcast(set_points, loads, test_signal):
        reading = temperature + noise.normal(0, SENSOR_NOISE)
        error, slope, last = (
            set_point - reading,
            pole * slope + (1 - pole) * (last - reading),
            reading,
        )
        wanted = total + (kp + ki) * error + kd * slope + extra
        if 0 <= wanted <= 100 or (wanted > 100) != (error > 0):
            total += ki * error
        rows.append((np.clip(wanted, 0, 100), temperature, reading))
        temperature = plant(rows[-1][0] + load)
    return np.transpose(rows)


def best_pid():
    """The gains with the least error after a load, within the same two limits."""
    a, b = MODEL.den[0][0], MODEL.num[0][0]
    b = np.pad(b, (len(a) - len(b), 0))

    def error(gains):
        kp, ki, kd, pole = gains
        lags = np.convolve([1, -1], [1, -pole])
        leads = kp * lags + ki * np.r_[1, -pole, 0] + kd * (1 - pole) * np.array([1, -2, 1])
        loop = np.convolve(a, lags) + np.convolve(b, leads)
        if (radius := np.abs(np.roots(loop)).max()) >= 1:
            return 1e9 * radius
        peak = np.abs(signal.freqz(np.convolve(a, lags), loop)[1]).max()
        noise = np.linalg.norm(
            signal.lfilter(np.convolve(a, leads), loop, signal.unit_impulse(500))
        )
        excess = max(peak / PEAK, SENSOR_NOISE * noise / INPUT_NOISE, 1) - 1
        return np.abs(signal.lfilter(np.convolve(b, lags), loop, np.ones(500))).sum() + 1e3 * excess

    limits = [(0, 5), (0.01, 0.5), (0, 30), (0, 0.95)]
    return optimize.differential_evolution(error, limits, seed=0, tol=1e-3, polish=False).x


def main():
    FOLDER.mkdir(exist_ok=True)
    test = dpc.excitation((-10, 10), past=10, horizon=30, samples=2000, hold=8)[0]
    draughts = np.random.default_rng(1).normal(0, 0.5, 2000)
    u, _, y = under_pid((0.9, 0.045, 0, 0), 120.0, draughts, test)
    y[[310, 1240]], y[777], y[1500:1560] = -127, y[777] + 2, y[1500]
    log = dpc.Trajectory(u, y, DT, ["heater"], ["temperature"])
    print(dpc.report(log), end="\n\n")

    controller = dpc.tune(log, u_bounds=(0, 100), max_sensitivity=PEAK, input_noise=INPUT_NOISE)
    review = controller.review()
    print(controller, review, sep="\n\n", end="\n\n")
    review.plot()[0].figure.savefig(FOLDER / "replace_pi_review.png")

    # A small step; a door that opens; and a step so large that the heater saturates.
    parts = {"set point": slice(0, 90), "load": slice(90, 190), "saturation": slice(190, 300)}
    set_points = np.repeat([120.0, 125.0, 165.0], [10, 180, 110])
    loads = np.repeat([0.0, -20.0], [90, 210])
    tuned = dpc.simulate(
        controller, oven(), reference=set_points, load=loads, noise=SENSOR_NOISE, initial_input=40
    )
    u, y, _ = under_pid(best_pid(), set_points, loads)
    for name, part in parts.items():
        old, new = (DT * np.abs(x - set_points)[part].sum() for x in (y, tuned.outputs[0]))
        print(f"Error after the {name}: PID {old:.1f}, dpc {new:.1f} degree-seconds")
    runs = {"dpc.tune": tuned, "the best PID": dpc.Trajectory(u, y, DT)}
    dpc.plot_closed_loop(runs)[0].figure.savefig(FOLDER / "replace_pi.png")
    print(f"Saved the plots in {FOLDER}/")


if __name__ == "__main__":
    main()
