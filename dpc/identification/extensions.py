"""Further terms for the model of one output: a load step, a valve with play, or another path.

They compete for the same misfit. A second path from an input, as of a recycle, is believed only if
it explains clearly more than one load step does: it must follow at least two separate moves.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from dpc.identification.lags import MOST_POLES, LagPath, path_with_lags
from dpc.identification.output_likelihood import TERM_PENALTY, OutputLikelihood
from dpc.identification.output_model import LoadStep, OutputModel
from dpc.identification.process_noise import DRIFT
from dpc.identification.scanning import Scan
from dpc.identification.valves import Valve, shows_play

#: An output has at most this many load steps; the drift stands for any others.
MOST_LOAD_STEPS = 4
#: A term is worth a fit if a scan promises this saving. It needs more, but the fit adds to it.
LEAST_SAVING = 8.0
#: A late path must beat a load step by this much of the criterion.
LATE_PATH_MARGIN = 20.0
#: It must have this share of the first path's size: in a long record any misfit looks significant.
LATE_EFFECT_SHARE = 0.1
#: A load step coincides with a move's effect within this share of the path's response time.
COINCIDENCE_SHARE = 0.2
#: That is suspicious only if such times make up less than this share of the record.
RARE_TIMES_SHARE = 0.2
#: A valve's play is tried at these shares of its input's range.
PLAY_SHARES = 0.01, 0.025, 0.06, 0.12, 0.22, 0.35, 0.5

_criterion = attrgetter("criterion")


def best_extension(
    likelihood: OutputLikelihood, model: OutputModel, rival: OutputModel | None
) -> OutputModel:
    """Return `model` with the further term that lowers its criterion most; or else unchanged.

    A load step is also tried with any simpler `rival` of the model.
    """
    bases = [model, rival] if rival else [model]
    with_load = min(model, *(_with_load_step(likelihood, base) for base in bases), key=_criterion)
    choices = [with_load]
    scan = Scan(likelihood, model)
    for source in filter(likelihood.knowledge.may_act, range(likelihood.input_count)):
        choices += _with_further_path(likelihood, model, source, scan, with_load.criterion)
        choices += _with_valve(likelihood, model, source)
    return min(choices, key=_criterion)


def _with_load_step(likelihood: OutputLikelihood, model: OutputModel) -> OutputModel:
    """Return `model` fitted with the likeliest further load step; unchanged if it has none."""
    if len(model.loads) >= MOST_LOAD_STEPS:
        return model
    load, saving = Scan(
        likelihood, model.with_paths(likelihood.regression(model).paths)
    ).load_step()
    if load is None or saving < LEAST_SAVING:
        return model
    extended = likelihood.fit(replace(model, loads=(*model.loads, load)))
    return model if _coincides_with_a_move(likelihood, extended, extended.loads[-1]) else extended


def _coincides_with_a_move(
    likelihood: OutputLikelihood, model: OutputModel, load: LoadStep
) -> bool:
    """Say whether a `load` begins just as one of an input's few large moves takes effect.

    It is then no load, but a part of that move's effect which the model misses.
    """
    for source, u in enumerate(likelihood.inputs[load.record]):
        path = next((path for path in model.paths if path.input == source), load.path.delayed_to(0))
        moves = 1 + np.flatnonzero(np.abs(np.diff(u)) > 0.2 * np.ptp(u))
        reach = 2 + COINCIDENCE_SHARE * path.response_time
        is_rare = 2 * reach * len(moves) < RARE_TIMES_SHARE * len(u)
        if is_rare and np.any(np.abs(moves + path.dead_time - load.path.dead_time) < reach):
            return True
    return False


def _with_further_path(
    likelihood: OutputLikelihood, model: OutputModel, source: int, scan: Scan, with_load: float
) -> list[OutputModel]:
    """Return fits of `model` with a further path from `source`, or with a zero in its place.

    `with_load` is the criterion that a load step reaches.
    """
    places = [place for place, path in enumerate(model.paths) if path.input == source]
    if len(places) > 1 or (places and likelihood.knowledge.must_act(source)):
        return []
    integrates = model.integrates or bool(likelihood.knowledge.integrates)
    path, saving = scan.simplest_path(source, integrates)
    if path is None or saving < LEAST_SAVING + TERM_PENALTY:
        return []
    extended = likelihood.fit(model.with_path(len(model.paths), path))
    if not places:
        return [extended]
    paths = likelihood.regression(extended).paths
    first, added = paths[places[0]], paths[-1]
    choices = []
    if not integrates:
        lags = [*added.lags, *first.lags][:MOST_POLES]
        dead_time = min(first.dead_time, added.dead_time)
        with_zero = path_with_lags(source, dead_time, lags, has_zero=True)
        choices.append(likelihood.fit(model.with_path(places[0], with_zero)))
    is_large = _size(added, likelihood) > LATE_EFFECT_SHARE * _size(first, likelihood)
    if is_large and extended.criterion < with_load - LATE_PATH_MARGIN:
        choices.append(extended)
    return choices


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
    kinds = (True, 0.0), (False, -0.7), (False, 0.7)
    valves = [Valve(source, width, *kind) for width in widths for kind in kinds]

    def misfit(model: OutputModel) -> float:
        return likelihood.misfit(likelihood.regression(model))

    # Much play passes for a dead time or a resonance, so it is also tried with a prompt lag.
    bases = [model]
    present = model.paths[place]
    if not model.integrates:
        lag = max(present.lags, default=1.0)
        bases.append(replace(model.with_path(place, path_with_lags(source, 0, [lag])), noise=DRIFT))
    fits = []
    for base in bases:
        best = min((replace(base, valves=(*base.valves, valve)) for valve in valves), key=misfit)
        is_wide = best.valves[-1].width > widths[2]
        if misfit(best) < misfit(base) - LEAST_SAVING / 2 and (base is model or is_wide):
            fits.append(likelihood.fit(best))
    return fits
