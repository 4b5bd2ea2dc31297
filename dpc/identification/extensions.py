"""Further terms for the model of one output: a load step, a valve with play, or another path.

They compete for the same misfit. A second path from an input, as of a recycle, is believed only if
it explains clearly more than one load step does: it must follow at least two separate moves.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from dpc.identification.lags import MOST_POLES, Form, LagPath, path_with_lags
from dpc.identification.output_likelihood import TERM_PENALTY, OutputLikelihood
from dpc.identification.output_model import OutputModel
from dpc.identification.process_noise import DRIFT, WHITE
from dpc.identification.scanning import LEAST_SAVING, Scan
from dpc.identification.valves import Valve, shows_play

#: An output has at most this many load steps; the drift stands for any others.
MOST_LOAD_STEPS = 4
#: It has no more than one, and another for each this many samples.
SAMPLES_PER_LOAD_STEP = 150
#: A late path must save this many times as much of the criterion as a load step does,
LATE_PATH_RATIO = 1.3
#: and this much more.
LATE_PATH_MARGIN = 20.0
#: It must have this share of the first path's size: in a long record any misfit looks significant.
LATE_EFFECT_SHARE = 0.1
#: A move is large if it is over this share of the input's range.
LARGE_MOVE_SHARE = 0.2
#: A load step coincides with a move's effect within this share of the path's response time.
COINCIDENCE_SHARE = 0.2
#: What follows a move within its lags is its effect, for at most this share of the record.
EARLY_SHARE = 0.15
#: A coincidence is suspicious only if such times make up less than this share of the record.
RARE_TIMES_SHARE = 0.2
#: A valve's play is tried at these shares of its input's range.
PLAY_SHARES = 0.01, 0.025, 0.06, 0.12, 0.22, 0.35, 0.5

_criterion = attrgetter("criterion")


def extensions(
    likelihood: OutputLikelihood, model: OutputModel, rival: OutputModel | None, is_refined: bool
) -> list[OutputModel]:
    """Return fits of `model` with one further term each.

    A load step is also tried with any simpler `rival` of the model. A second path from an input is
    tried only if the model `is_refined`, since it might else stand in for a better form.
    """
    with_loads = [
        fit for base in (model, rival) if base for fit in _with_load_step(likelihood, base)
    ]
    load_saving = model.criterion - min(map(_criterion, [model, *with_loads]))
    choices = [fit for fit in with_loads if not mistakes_a_move_for_a_load(likelihood, fit)]
    scan = Scan(likelihood, model)
    for source in filter(likelihood.knowledge.may_act, range(likelihood.input_count)):
        choices += _with_valve(likelihood, model, source)
        count = sum(path.input == source for path in model.paths)
        if count == 0:
            choices += _with_further_path(likelihood, model, source, scan)
        elif count == 1 and is_refined and not likelihood.knowledge.must_act(source):
            choices += _with_second_path(likelihood, model, source, scan, load_saving)
    return choices


def _with_load_step(likelihood: OutputLikelihood, model: OutputModel) -> list[OutputModel]:
    """Return the fit of `model` with the likeliest further load step, if any is worth a try."""
    if len(model.loads) >= min(MOST_LOAD_STEPS, 1 + likelihood.samples // SAMPLES_PER_LOAD_STEP):
        return []
    complete = model.with_paths(likelihood.regression(model).paths)
    load, saving = Scan(likelihood, complete).load_step()
    if load is None or saving < LEAST_SAVING:
        return []
    return [likelihood.fit(replace(model, loads=(*model.loads, load)))]


def mistakes_a_move_for_a_load(likelihood: OutputLikelihood, model: OutputModel) -> bool:
    """Say whether load steps of `model` begin while an input's few large moves take effect.

    They are then parts of those moves' effects which the model misses. One that begins just with
    such an effect may be chance, if at least two other moves show that effect.
    """
    coincidences = 0
    for load in model.loads:
        for source, u in enumerate(likelihood.inputs[load.record]):
            paths = (path for path in model.paths if path.input == source)
            path = next(paths, path_with_lags(source, 0, [1]))
            moves = 1 + np.flatnonzero(np.abs(np.diff(u)) > LARGE_MOVE_SHARE * np.ptp(u))
            after = load.path.dead_time - moves - path.dead_time
            reach = 2 + COINCIDENCE_SHARE * path.response_time
            if len(moves) == 1 and -reach < after[0] < _early_part(path, likelihood):
                return True
            if len(moves) and -path.dead_time - 2 < after[0] < -reach:
                return True  # else a periodic test could pass for its own echo, half a period late
            is_rare = 2 * reach * len(moves) < RARE_TIMES_SHARE * len(u)
            if is_rare and np.any(np.abs(after) < reach):
                coincidences += 1 if len(moves) > 2 else 2
    return coincidences > 1


def _early_part(path: LagPath, likelihood: OutputLikelihood) -> float:
    """Return for how many samples after its dead time `path` is still in the midst of an answer."""
    return 2 + min(path.response_time, EARLY_SHARE * likelihood.longest_record)


def _with_further_path(
    likelihood: OutputLikelihood, model: OutputModel, source: int, scan: Scan
) -> list[OutputModel]:
    """Return the fit of `model` with a further plain path from `source`, if one is worth a try."""
    integrates = model.integrates or bool(likelihood.knowledge.integrates)
    path, saving = scan.simplest_path(source, integrates)
    if path is None or saving < LEAST_SAVING + TERM_PENALTY:
        return []
    return [likelihood.fit(model.with_path(len(model.paths), path))]


def _with_second_path(
    likelihood: OutputLikelihood, model: OutputModel, source: int, scan: Scan, load_saving: float
) -> list[OutputModel]:
    """Return fits of `model` with a second path from `source`, or with a zero in its place.

    That path is a late effect, or a resonance beside the first. `load_saving` is the amount by
    which a load step lowers the criterion.
    """
    place = next(k for k, path in enumerate(model.paths) if path.input == source)
    choices = _with_parallel_resonance(likelihood, model, place, scan)
    if model.integrates:
        return choices
    for extended in _with_further_path(likelihood, model, source, scan):
        paths = likelihood.regression(extended).paths
        first, added = paths[place], paths[-1]
        lags = [added.response_time, *(first.lags or [first.response_time])][:MOST_POLES]
        dead_time = min(first.dead_time, added.dead_time)
        with_zero = path_with_lags(source, dead_time, lags, has_zero=True)
        choices.append(likelihood.fit(model.with_path(place, with_zero)))
        is_large = _size(added, likelihood) > LATE_EFFECT_SHARE * _size(first, likelihood)
        saving = model.criterion - extended.criterion
        is_late = added.dead_time > first.dead_time + _early_part(first, likelihood)
        if is_large and (not is_late or saving > LATE_PATH_RATIO * load_saving + LATE_PATH_MARGIN):
            choices.append(extended)
    return choices


def _with_parallel_resonance(
    likelihood: OutputLikelihood, model: OutputModel, place: int, scan: Scan
) -> list[OutputModel]:
    """Return fits of `model` in which the path at `place` is a resonance beside other lags.

    That holds two resonances, or one with an antiresonance, as no single path does.
    """
    present = model.paths[place]
    if model.integrates and (likelihood.knowledge.integrates or len(model.paths) > 1):
        return []
    starts = []
    if not model.integrates and (ringing := scan.ringing(present)):
        starts.append((present, ringing.delayed_to(present.dead_time)))
    if present.swing and (model.noise.size or model.loads):  # drift may cover for the other part
        swinging = LagPath(present.input, Form(2, has_zero=True), present.shape[:3])
        time = np.exp(present.shape[1])
        slower = np.array([present.dead_time, np.log(3 * time), np.log(0.7)])
        starts.append((LagPath(present.input, Form(2, has_zero=True), slower), swinging))
    return [
        likelihood.fit(model.with_path(place, first).with_path(len(model.paths), second))
        for first, second in starts
    ]


def _size(path: LagPath, likelihood: OutputLikelihood) -> float:
    """Return the largest value of the step response of a complete `path`, within the record."""
    return float(np.abs(path.step_response(likelihood.longest_record)).max())


def _with_valve(likelihood: OutputLikelihood, model: OutputModel, source: int) -> list[OutputModel]:
    """Return fits of `model` with play in the input `source`, if that input could show any."""
    place = next((k for k, path in enumerate(model.paths) if path.input == source), None)
    if place is None or model.valve_of(source):
        return []
    if not any(shows_play(u[source]) for u in likelihood.inputs):
        return []
    widths = np.multiply(PLAY_SHARES, likelihood.input_ranges[source]).tolist()
    backlashes = [Valve(source, width, False, start) for width in widths for start in (-0.7, 0.7)]

    def with_best(base: OutputModel, valves: list[Valve]) -> tuple[OutputModel, float]:
        """Return `base` with the best of the `valves`, and how much of the criterion that saves."""
        models = [base, *(replace(base, valves=(*base.valves, valve)) for valve in valves)]
        misfits = [likelihood.misfit(likelihood.regression(each)) for each in models]
        best = int(np.argmin(misfits))
        return models[best], misfits[0] - misfits[best]

    # A slip comes at once, so no fit can slide to its width: that takes a finer search.
    slipping, saving = with_best(model, [Valve(source, width, True) for width in widths])
    if saving > LEAST_SAVING / 2:
        finer = slipping.valves[-1].width * np.geomspace(0.65, 1.5, 15)
        slipping, saving = with_best(model, [Valve(source, width, True) for width in finer])
    starts = [(slipping, saving), with_best(model, backlashes)]
    if model.noise.size and not model.integrates:
        # Much play passes for drift, a dead time or a resonance. So it is sought without them too.
        prompt = path_with_lags(source, 0, [max(model.paths[place].lags, default=1.0)])
        for base in (
            replace(model, noise=WHITE),
            replace(model.with_path(place, prompt), noise=DRIFT),
        ):
            start, saving = with_best(base, backlashes)
            if saving > 0 and start.valves[-1].width > widths[1]:
                starts.append((replace(start, noise=DRIFT), saving))
    goal = model.criterion + LEAST_SAVING
    return [
        likelihood.fit(start, goal=goal) for start, saving in starts if saving > LEAST_SAVING / 2
    ]
