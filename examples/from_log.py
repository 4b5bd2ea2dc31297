"""From a log file to a reviewed controller and an explicit law: report, fit, review.

    python examples/from_log.py LOG --inputs Q1 Q2 --outputs T1 T2 --time t --every 10

Columns are names, or positions from 0. With no arguments it simulates a noisy log.
"""

import argparse
from pathlib import Path

import control
import numpy as np

import dpc

FOLDER = Path("output")


def parse_arguments():
    def column(text):
        return int(text) if text.isdigit() else text

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("log", nargs="?", type=Path)
    parser.add_argument("--inputs", nargs="+", type=column)
    parser.add_argument("--outputs", nargs="+", type=column)
    parser.add_argument("--time", type=column)
    parser.add_argument("--time-unit", help="ns, us, ms, s, min or h, if the log does not say")
    parser.add_argument("--every", type=int, default=1, help="resample by this factor")
    parser.add_argument("--horizon", type=int, default=10)
    parser.add_argument("--past", type=int, help="by default, as the report suggests")
    parser.add_argument("--order", type=int, help="by default, as the report suggests")
    parser.add_argument("--moves", type=int, help="the control horizon")
    parser.add_argument("--effort", type=float, default=1.0, help="the weight of the moves")
    arguments = parser.parse_args()
    if arguments.log and not (arguments.inputs and arguments.outputs):
        parser.error("a log needs --inputs and --outputs")
    return arguments


def simulate_log(path):
    """A heater with two lags, around 40 % and 55 degrees."""
    plant = control.c2d(control.tf(0.6, [120, 26, 1]), 2)
    u = dpc.excitation((20, 60), past=4, horizon=10, samples=800, hold=8)[0]
    y = 55 + control.forced_response(plant, inputs=u - 40).outputs
    y += np.random.default_rng(0).normal(0, 0.1, len(y))
    table = np.column_stack([2 * np.arange(len(u)), u, y])
    np.savetxt(path, table, "%.2f", ",", header="time,heater,temperature", comments="")


def split(records, share):
    """The first `share` of all samples, and the rest."""
    left, first, rest = int(share * sum(map(len, records))), [], []
    for record in records:
        first.append(record[:left])
        rest.append(record[left:])
        left = max(left - len(record), 0)
    return first, rest


def main(arguments):
    FOLDER.mkdir(exist_ok=True)
    columns = arguments.inputs, arguments.outputs, arguments.time
    if arguments.log is None:
        arguments.log, columns = FOLDER / "simulated_log.csv", ("heater", "temperature", "time")
        simulate_log(arguments.log)
    records = dpc.read_log(arguments.log, *columns, arguments.time_unit)
    records = [r.resample(arguments.every) for r in records if len(r) > arguments.every]

    report = dpc.report(records, arguments.horizon, arguments.past)
    print(report)
    report.plot().figure.savefig(FOLDER / "log_report.png")
    records = report.usable
    training, validation = split(records, 0.6)

    # Each signal is weighted by its range in the log, and inputs stay within theirs.
    u, y = np.hstack([r.inputs for r in records]), np.hstack([r.outputs for r in records])
    controller = dpc.ReducedDPCController(
        arguments.horizon,
        report.past + 1,  # offset_free takes one sample more
        Q=np.ptp(y, axis=1) ** -2.0,
        R_rate=arguments.effort * np.ptp(u, axis=1) ** -2.0,
        u_bounds=(u.min(axis=1), u.max(axis=1)),
        control_horizon=arguments.moves or min(max(4 // len(u), 1), arguments.horizon),
        order=arguments.order or report.order,
        offset_free=True,  # integral action: a lasting load leaves no error
    ).fit(training)
    fit = controller.score(validation)
    for name, per_cent in zip(records[0].output_names, fit, strict=True):
        print(
            f"Validation fit of {name}: {per_cent[0]:.1f} % next, {per_cent[-1]:.1f} % at the end"
        )
    controller.plot_prediction(validation)[0].figure.savefig(FOLDER / "log_prediction.png")

    review = controller.review()
    print(review)
    review.plot()[0].figure.savefig(FOLDER / "log_review.png")

    set_point, load = y.mean(axis=1), 0.1 * np.ptp(u, axis=1)
    run = dpc.simulate(controller, reference=set_point, load=load, steps=40 * arguments.horizon)
    print(f"Error that a lasting load leaves: {np.abs(run.outputs[:, -1] - set_point).max():.3f}")

    law = controller.explicit(reference=set_point)
    print(
        f"Law: {len(law)} regions in {law.dimension} dimensions, {len(law.first_input())} for u(0)"
    )
    print(law.verify(controller))
    print(f"Saved the plots in {FOLDER}/")


if __name__ == "__main__":
    try:
        main(parse_arguments())
    except (dpc.DPCError, OSError) as error:
        raise SystemExit(error) from None
