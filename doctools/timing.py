"""The picture of window, horizon and timing, drawn from a real plan."""

import control
import matplotlib.pyplot as plt
import numpy as np

import dpc

PAST, HORIZON = 6, 12


def draw():
    plant = control.c2d(control.tf(1, [12, 7, 1]), 1)
    before = np.array([0.3, 0.3, 0.5, 0.5, 0.2, 0.2, 0.4, 0.4, 0.3])
    measured = control.forced_response(plant, inputs=np.append(before, 0)).outputs
    options = {"R_rate": 0.3, "u_bounds": (0, 1.5), "control_horizon": [1, 1, 2, 3, 5]}
    controller = dpc.MPCController(HORIZON, PAST, **options).fit(plant)
    plan = controller.solve(np.append(before[-PAST:], measured[-PAST - 1 : -1]), reference=1)
    earlier, ahead = np.arange(-len(before), 1), np.arange(HORIZON + 1)

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 4.8), layout="constrained")
    top.plot(ahead[:-1], plan.outputs[0], "o--", color="C1", fillstyle="none", label="predicted")
    top.plot(earlier, measured, "o", color="C0", label="measured")
    top.axhline(1, color="k", linestyle="--", linewidth=1, label="set point")
    planned = np.append(plan.inputs[0], plan.inputs[0, -1])
    bottom.step(earlier, np.append(before, before[-1]), "C0", where="post", label="applied")
    bottom.step(ahead, planned, "C1--", where="post", label="planned")
    bottom.plot([0, 1], [plan.u[0]] * 2, "C1", linewidth=4)
    bottom.axhline(1.5, color="C3", linestyle=":", label="limit")
    arrow = {"arrowprops": {"arrowstyle": "->"}}
    top.annotate("y(k) is read first", (0, measured[-1]), (1.8, 0.1), **arrow)
    bottom.annotate(
        "then u(k) is applied, and\nheld for one sample", (0.5, plan.u[0]), (1.8, 0.15), **arrow
    )
    for axes, name, top_value in ((top, "output y", 1.35), (bottom, "input u", 1.7)):
        axes.axvspan(-PAST - 0.3, -0.3, color="C0", alpha=0.1, linewidth=0)
        axes.axvspan(-0.3, HORIZON - 0.3, color="C1", alpha=0.1, linewidth=0)
        axes.set(ylabel=name, ylim=(-0.05, top_value), yticks=[], xlim=(-9.5, HORIZON))
        axes.legend(loc="center left", bbox_to_anchor=(0, 0.52), framealpha=1)
    top.text(-PAST / 2 - 0.3, 1.17, f"window: past = {PAST}", ha="center", color="C0")
    top.text(HORIZON / 2 - 0.3, 1.17, f"plan: horizon = {HORIZON}", ha="center", color="C1")
    ticks = [-PAST, -1, 0, HORIZON - 1]
    bottom.set_xticks(ticks, [f"k − {PAST}", "k − 1  ", "  k", f"k + {HORIZON - 1}"])
    bottom.set_xlabel("sample")
    return figure
