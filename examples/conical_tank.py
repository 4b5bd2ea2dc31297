"""Hold the level of a conical tank over its whole height, from one open-loop log.

Near the tip the level moves within seconds, and near the rim within minutes. The report finds that,
and `tune` answers with a controller that is scheduled by the level.
"""

from pathlib import Path

import numpy as np

import dpc

FOLDER, DT, SENSOR_NOISE = Path("output"), 4.0, 0.001


def tank():
    """A function that runs the pump for one sample, and returns the new level in metres."""
    flow, level = 40.0, 0.25

    def advance(pump, disturbance=None):
        nonlocal flow, level
        for _ in range(40):
            area = 0.8 * (0.1 + 0.6 * level) ** 2
            level = max(level + DT / 40 * 1e-4 * (flow - 80 * np.sqrt(level)) / area, 0.0)
            flow += DT / 40 * (pump[0] - flow) / 6
        return level

    return advance


def main():
    FOLDER.mkdir(exist_ok=True)
    pump = dpc.excitation((18, 88), past=20, horizon=20, samples=4000, hold=5, stairs=16, size=8)
    plant = tank()
    level = np.array([0.25, *map(plant, pump.T[:-1])])
    level += np.random.default_rng(0).normal(0, SENSOR_NOISE, len(level))
    log = dpc.Trajectory(pump, level, DT, ["pump"], ["level"])
    report = dpc.report(log)
    print(report, end="\n\n")
    report.plot().figure.savefig(FOLDER / "conical_tank_report.png")

    options = {"horizon": 20, "Q": 1e4, "R_rate": 0.02, "u_bounds": (0, 100)}
    linear = dpc.ReducedDPCController(
        past=report.past + 1, offset_free=True, current_output=True, **options
    ).fit(log)
    print("One linear controller:", linear.review(), sep="\n", end="\n\n")
    scheduled = dpc.tune(log, **options)
    print(scheduled.review(), end="\n\n")

    set_points = np.repeat([0.25, 0.12, 0.4, 0.85, 0.7, 0.1], [10, 70, 70, 70, 70, 90])
    scenario = {"reference": set_points, "noise": SENSOR_NOISE, "initial_input": 40}
    runs = {
        "one linear controller": dpc.simulate(linear, tank(), **scenario),
        "scheduled": dpc.simulate(scheduled, tank(), **scenario),
    }
    print("Cost:", ", ".join(f"{name} {run.cost:.1f}" for name, run in runs.items()))
    dpc.plot_closed_loop(runs)[0].figure.savefig(FOLDER / "conical_tank.png")
    print(f"Saved the plots in {FOLDER}/")


if __name__ == "__main__":
    main()
