"""Steer a ship at any speed, from a log taken under its old autopilot.

The rudder's effect grows with the square of the speed, which is measured. One linear controller is
too weak when the ship is slow, and too bold when it is fast. A schedule by the speed suits both.
"""

from pathlib import Path

import numpy as np

import dpc

FOLDER, DT, SENSOR_NOISE, SAMPLES = Path("output"), 2.0, 0.05, 4000


def ship():
    """Nomoto's model, as a function that advances one sample and returns the new heading."""
    angle = turn_rate = heading = 0.0

    def advance(rudder, speed):
        nonlocal angle, turn_rate, heading
        for _ in range(20):
            heading += DT / 20 * turn_rate
            turn_rate += DT / 20 * (0.025 * speed[0] * angle - turn_rate) * speed[0] / 200
            angle += DT / 20 * (rudder[0] - angle) / 2
        return heading

    return advance


def sea_trial():
    """The old PD autopilot follows changes of course, with a test signal added to its rudder."""
    sizes = {"past": 15, "horizon": 25, "samples": SAMPLES, "hold": 5}
    courses, speeds = dpc.excitation(([-30, 1.7], [30, 11.3]), stairs=20, size=[0.1, 0.3], **sizes)
    test_signal = dpc.excitation((-6, 6), seed=1, **sizes)[0]
    plant, noise, rudders, readings, heading = ship(), np.random.default_rng(0), [], [0.0], 0.0
    for course, speed, extra in zip(courses, speeds, test_signal, strict=True):
        readings.append(heading + noise.normal(0, SENSOR_NOISE))
        wanted = 0.7 * (course - readings[-1]) - 5 * (readings[-1] - readings[-2]) + extra
        rudders.append(np.clip(wanted, -35, 35))
        heading = plant(rudders[-1:], [speed])
    return dpc.Trajectory([rudders, speeds], readings[1:], DT, ["rudder", "speed"], ["heading"])


def main():
    FOLDER.mkdir(exist_ok=True)
    log = sea_trial()
    report = dpc.report(log)
    print(report, end="\n\n")

    linear = dpc.ReducedDPCController(
        horizon=25,
        past=report.past + 1,
        R_rate=0.3,
        u_bounds=(-35, 35),
        disturbances=["speed"],
        offset_free=True,
        current_output=True,
    ).fit(log)
    scheduled = dpc.ScheduledController(linear, by=report.schedule_by).fit(log)
    print(scheduled.review(), end="\n\n")
    export = scheduled.to_c(FOLDER, "autopilot", "float", reference=True)
    print(f"The C has {export.table_bytes} bytes of tables, and needs {export.ram_bytes} of RAM.")

    scenario = {
        "reference": np.repeat([0, 10, 0, 10, 0, 10], [10, 90, 90, 90, 90, 90]),
        "disturbance": np.interp(np.arange(460), [0, 160, 260, 460], [10.5, 10.5, 4, 4]),
        "noise": SENSOR_NOISE,
        "initial_input": 0,
    }
    runs = {
        "one linear controller": dpc.simulate(linear, ship(), **scenario),
        "scheduled by speed": dpc.simulate(scheduled, ship(), **scenario),
    }
    print("Cost:", ", ".join(f"{name} {run.cost:.1f}" for name, run in runs.items()))
    axes = dpc.plot_closed_loop(runs)
    axes[-1].set_xlabel("time (s); the ship slows from 10.5 to 4 m/s between 320 and 520 s")
    axes[0].figure.savefig(FOLDER / "ship.png")
    print(f"Saved the plot and the C in {FOLDER}/")


if __name__ == "__main__":
    main()
