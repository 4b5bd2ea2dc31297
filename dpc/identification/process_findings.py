"""What a fit of lags and dead times shows of its records, in words."""

from collections.abc import Iterator

from dpc.data.findings import Finding
from dpc.data.trajectory import Trajectory
from dpc.identification.output_fit import OutputFit
from dpc.identification.output_model import LoadStep
from dpc.identification.process_model import ProcessModel

#: A valve's play is worth a warning if it is this share of its input's range in the record.
NOTABLE_PLAY_SHARE = 0.05
#: It is open whether an output integrates if this share of the draws has the other answer,
OPEN_KIND_SHARE = 0.025
#: with a lag of less than this many records. No record tells a longer one from an integrator.
DISTINCT_LAG_RATIO = 2.0


def fit_findings(
    model: ProcessModel, outputs: list[OutputFit], record_count: int
) -> Iterator[Finding]:
    """Yield the findings of the fits of the `outputs`, from which `model` was made."""
    first = model.examined.records[0]
    yield from _sticky_valves(outputs, first)
    for j, (name, output) in enumerate(zip(first.output_names, outputs, strict=True)):
        for source, given, recorded in output.contradictions:
            subject = name if source is None else f"{first.input_names[source]} on {name}"
            message = (
                f"For {subject}, {'integrating' if source is None else 'known'} says: {given}. The "
                f"record shows: {recorded}. The model keeps what you gave; check it and its unit."
            )
            yield Finding("contradicted", name, message)
        if output.misfit.is_notable:
            yield _misfit(name, output.misfit.share)
        for load in model.loads[j]:
            yield _load_step(load, name, first, record_count)
        if _may_be_of_either_kind(model, j, output.likelihood.longest_record):
            message = (
                f"The record does not show whether {name} settles or integrates, and the "
                f"uncertainty covers both. Say so with integrating=[{name!r}] or integrating=[], "
                "or record for longer after a move."
            )
            yield Finding("unsettled", name, message)


def _sticky_valves(outputs: list[OutputFit], record: Trajectory) -> Iterator[Finding]:
    """Yield a finding for each input of `record` in which the `outputs` show notable play."""
    ranges = outputs[0].likelihood.input_ranges
    valves = {valve.input: valve for output in outputs for valve in output.best.valves}
    for source, valve in sorted(valves.items()):
        if valve.width > NOTABLE_PLAY_SHARE * ranges[source]:
            name = record.input_names[source]
            message = (
                f"{name} {valve.describe()}, in its own unit: smaller moves do not reach the "
                "plant. The model is of the plant behind it, and any loop with integral action may "
                "cycle. Have the valve or its positioner serviced."
            )
            yield Finding("sticky_valve", name, message)


def _misfit(name: str, share: float) -> Finding:
    """Return the finding for the output `name`, of whose answer lags miss this `share`."""
    message = (
        f"Lags and dead times do not quite describe {name}: they miss about {min(share, 1):.0%} of "
        "its answer to the inputs, and the uncertainty is widened for that. Look at "
        'plot("fit"). A long random test with dpc.excitation allows a model of any form.'
    )
    return Finding("misfit", name, message)


def _load_step(load: LoadStep, name: str, record: Trajectory, record_count: int) -> Finding:
    """Return the note on one `load` step in the output `name`."""
    path = load.path
    size = f"that moves {name} by {path.gain:.3g}"
    if path.form.integrates:
        slope = path.gain / (record.dt or 1)
        size = (
            f"that changes the slope of {name} by {slope:.3g} per {'s' if record.dt else 'sample'}"
        )
    where = f"sample {path.dead_time:.0f}" + (
        f" of record {load.record}" if record_count > 1 else ""
    )
    message = f"A step in the load {size} begins at {where}. The fit allows for it."
    return Finding("load_step", name, message, experiment=load.record)


def _may_be_of_either_kind(model: ProcessModel, output: int, samples: int) -> bool:
    """Say whether some draws of one `output` integrate, and some settle within a few `samples`."""
    drawn = [paths[output] for paths in model.drawn if paths[output]]
    integrating = sum(paths[0].form.integrates for paths in drawn)
    settling = sum(
        not paths[0].form.integrates and paths[0].response_time < DISTINCT_LAG_RATIO * samples
        for paths in drawn
    )
    return min(integrating, settling) > OPEN_KIND_SHARE * len(model.drawn)
