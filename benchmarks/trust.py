"""How good the controllers from noisy records are, and how far their reviews can be trusted."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

import dpc
from benchmarks.measure import heading, needs_reference, row
from testbed.old_loops import KINDS, PLANTS, old_loop, verdict_on
from testbed.rigs import RIGS, rig_named

RECORDS, SEEDS = 20, 8


@needs_reference
def rigs():
    """Long-run cost over that of the true model with a Kalman predictor, on 20 records each"""
    heading(
        *("Rig", "Median", "Worst", "Warnings", "Model with its noise"),
        *("Unstable loops", "Their highest confidence", "Good loops", "Those under 0.9"),
    )
    for name in RIGS:
        rig, ratios, warned, tried = rig_named(name), [], 0, []
        for record in map(rig.record, range(RECORDS)):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                past = dpc.report(record, rig.case["horizon"]).past
                ratios.append(
                    rig.ratio(dpc.ReducedDPCController(past=past, **rig.options()).fit(record))
                )
            warned += bool(caught)
            for estimator in ("one_step", "multi_step"):
                for past in (2, 4, 10):
                    controller = dpc.ReducedDPCController(
                        past=past, estimator=estimator, **rig.options()
                    )
                    tried.append(
                        (rig.ratio(controller.fit(record)), controller.review().confidence)
                    )
        noises = {"process_noise": rig.W, "measurement_noise": rig.V}
        model = rig.ratio(dpc.MPCController(past=20, **rig.options(), **noises).fit(rig.system()))
        cost, confidence = np.transpose(tried)
        bad, good = confidence[np.isinf(cost)], confidence[cost < 1.2]
        figures = (f"{x:.3f}" for x in (np.median(ratios), max(ratios)))
        reviews = len(bad), bad.max() if len(bad) else "", len(good), np.sum(good < 0.9)
        row(name, *figures, warned, f"{model:.3f}", *reviews)


@needs_reference
def current_output():
    """The same with current_output, against a Kalman filter"""
    heading("Rig", "Median", "Worst", "Model with its noise", "Best without y(k)")
    for name in RIGS:
        rig, ratios = rig_named(name), []
        options = rig.options() | {"current_output": True}
        for record in map(rig.record, range(RECORDS)):
            past = dpc.report(record, rig.case["horizon"]).past
            ratios.append(rig.ratio(dpc.ReducedDPCController(past=past, **options).fit(record)))
        noises = {"process_noise": rig.W, "measurement_noise": rig.V}
        model = rig.ratio(dpc.MPCController(past=20, **options, **noises).fit(rig.system()))
        late = rig.best_cost() / rig.best_cost(current=True)
        row(name, *(f"{x:.3f}" for x in (np.median(ratios), max(ratios), model, late)))


def _verdict(case):
    return verdict_on(old_loop(*case), R_rate=(1, 0.1, 5)[case[-1] % 3])


def old_loops():
    """Verdicts on logs of six plants under their old controllers, with no test signal added"""
    heading(
        "Controller", "Set point", "Logs", "Trusted and stable", "Trusted, unstable, no finding"
    )
    for kind, moved in product(KINDS, (False, True)):
        with ProcessPoolExecutor() as pool:
            found = list(pool.map(_verdict, product(PLANTS, [kind], [moved], range(SEEDS))))
        good = sum(x.trusted and x.stable for x in found)
        fooled = sum(x.trusted and not x.stable and not x.warned for x in found)
        row(kind, "steps" if moved else "fixed", len(found), good, fooled)
