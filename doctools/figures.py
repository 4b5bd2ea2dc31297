"""The manual's pictures that carry units and marks. Each is drawn from its page's own results."""

import control
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

import dpc

BLUE, ORANGE, GREY, RED, GREEN = "#0b5394", "#e08a00", "#888888", "#cc0000", "#38761d"


def stacked(*labels, time, height=4.6):
    """Axes above each other, with these labels at their sides and `time` below."""
    _, grid = plt.subplots(
        len(labels), sharex=True, figsize=(8, height), layout="constrained", squeeze=False
    )
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
        axes.spines[["top", "right"]].set_visible(False)
    grid[-1, 0].set_xlabel(time)
    return grid[:, 0]


def point_at(axes, text, place, text_place, colour="black"):
    arrow = {"arrowstyle": "->", "color": colour}
    axes.annotate(text, place, text_place, color=colour, arrowprops=arrow, va="center")


def against_pid(_):
    log = dpc.read_log("examples/oven.csv", 1, 2, 0, set_points=3)
    plant, predictive = dpc.identify(log), dpc.load("oven.json")
    contenders = {
        "old PID": (plant.old_pid, GREY),
        "best PID": (dpc.tune_pid(plant, (0, 100)), ORANGE),
        "predictive": (predictive, BLUE),
    }
    wanted = np.repeat([plant.rest[1][0], 113], [15, 345])
    load = np.repeat([0, -5], [190, 170])
    (axes,) = stacked("temperature (°C)", time="time (s)", height=3.6)
    axes.step(range(360), wanted, "k--", where="post", lw=1, label="set point")
    for name, (controller, colour) in contenders.items():
        y = dpc.simulate(controller, predictive, reference=wanted, load=load).outputs[0]
        area = 5 * controller.review(plant).load_error.item()
        axes.plot(y, color=colour, lw=2, label=f"{name}: {area:.0f} °C·s after the load")
        axes.fill_between(range(190, 360), y[190:], 113, color=colour, alpha=0.15, lw=0)
    point_at(axes, "a door opens", (194, 113.05), (150, 114.3))
    axes.legend(loc="lower center", bbox_to_anchor=(0.45, 0), frameon=False)
    axes.set_title("The shaded area is the error after a load")


def which_test_model():
    oven = control.c2d(control.tf(1.5, [3000, 130, 1]), 5) * control.tf(1, np.eye(1, 9)[0], 5)
    time, heater = 5 * np.arange(150), np.repeat([30, 50], [30, 120])
    y = 105 + control.forced_response(oven, inputs=heater - 30).outputs
    y += np.random.default_rng(0).normal(0, 0.4, 150)
    plant = dpc.identify(dpc.Trajectory(heater, y, 5))
    (effect,) = plant.effects.values()
    fitted = y[:30].mean() + control.forced_response(plant.system, inputs=heater - 30).outputs
    top, bottom = stacked("temperature (°C)", "heater (%)", time="time (s)")
    top.plot(time, y, ".", color=GREY, ms=4, label="the log")
    top.plot(time, fitted, color=BLUE, lw=2, label="the model")
    start, lags = 150 + effect.dead_time, sum(effect.lags)
    top.axvspan(150, start, color=RED, alpha=0.15, lw=0)
    point_at(top, f"dead time\n{effect.dead_time:.0f} s", (170, 114), (40, 120), RED)
    place = start + lags, np.interp(start + lags, time, fitted)
    point_at(top, f"the lags add up to {lags:.0f} s:\nabout 60 % of the way", place, (350, 113))
    top.annotate("", (730, 135), (730, 105), arrowprops={"arrowstyle": "<->", "color": GREEN})
    top.text(722, 124, f"gain {effect.gain:.2g} °C for each %", color=GREEN, ha="right")
    top.legend(loc="upper left", frameon=False, ncols=2)
    bottom.step(time, heater, where="post", color=GREEN)
    bottom.text(10, 32, "rest first")
    bottom.text(170, 46, "then one step, until the temperature has settled")
    return top.figure


def several_prices(names):
    run, tariff = names["bought"], names["tariff"]
    top, bottom = stacked("store (°C)", "heater (%)", time="time (samples)")
    top.plot(run.outputs[0], color=BLUE, lw=2)
    bottom.step(run.time, run.inputs[0], where="post", color=GREEN)
    for limit, text in (55, "lowest"), (65, "highest"):
        top.axhline(limit, color=RED, ls=":")
        top.text(0, limit + 0.2, text, color=RED)
    for axes in top, bottom:
        whole_height = {"transform": axes.get_xaxis_transform(), "step": "post"}
        axes.fill_between(run.time, tariff > 0.2, color=ORANGE, alpha=0.15, lw=0, **whole_height)
    for start in range(24, len(tariff), 48):
        top.text(start + 12, 65.3, "dear", color=ORANGE, ha="center", weight="bold")
    top.set_ylim(54, 66.5)
    top.set_title("It buys heat just before each dear spell, and then lives on the store")


def limits_room(names):
    run, hours = names["day"], names["hours"]
    top, middle, bottom = stacked(
        "indoors (°C)", "heater (kW)", "outdoors (°C)", time="hour of the day", height=5.6
    )
    top.plot(hours, run.outputs[0], color=BLUE, lw=2)
    top.step(hours, names["lowest"], ":", where="post", color=RED)
    point_at(top, "just in time for the\nlowest allowed temperature", (7.05, 20.9), (9, 18.7))
    middle.step(hours, run.inputs[0], where="post", color=GREEN, lw=2)
    middle.step(hours, names["allowed"], ":", where="post", color=RED)
    point_at(middle, "it heats early, since the grid's limit is coming", (6, 12), (9, 13.5))
    bottom.plot(hours, names["outdoors"], color=GREY)
    bottom.set_xticks(range(0, 25, 3))


def small_law_regions(names):
    controller, law = names["controller"], names["law"]
    past, wanted = controller.past, 120
    temperatures, heaters = np.linspace(40, 200, 321), np.linspace(0, 100, 201)
    steady = [(np.repeat([u, y], past), y) for u in heaters for y in temperatures]
    calls = [(xi, {"reference": wanted, "output": [y]}) for xi, y in steady]
    u = np.reshape([law(xi, **others)[0] for xi, others in calls], (len(heaters), -1))
    regions = np.reshape([law.locate(xi, **others) for xi, others in calls], u.shape)
    is_edge = np.diff(regions, axis=0, prepend=regions[:1]) != 0
    is_edge |= np.diff(regions, prepend=regions[:, :1]) != 0
    figure, axes = plt.subplots(figsize=(8, 4.4), layout="constrained")
    shades = axes.pcolormesh(temperatures, heaters, u, cmap="coolwarm", vmin=0, vmax=100)
    axes.pcolormesh(temperatures, heaters, is_edge, cmap=ListedColormap([(0, 0, 0, 0), "black"]))
    figure.colorbar(shades, label="the next heater, by the law (%)")
    axes.plot(wanted, 40, "ko")
    point_at(axes, "at the set point, it stays", (wanted, 40), (92, 54))
    axes.text(43, 93, "too cold: full heat", color="white", weight="bold")
    axes.text(197, 4, "too hot: no heat", color="white", weight="bold", ha="right")
    axes.set(xlabel="temperature (°C)", ylabel="the heater so far (%)")
    axes.set_title("Within each outlined region, the law is one set of linear gains")


#: These follow a block of their page, and are drawn from the names that it leaves.
DRAWN = {
    "against-pid": against_pid,
    "several-prices": several_prices,
    "limits-room": limits_room,
    "small-law-regions": small_law_regions,
}
