"""Where a record plainly contradicts what the user knows, and the paths that keep to it anyway."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpc.identification.knowledge import Known, OutputKnowledge
from dpc.identification.lags import LagPath, path_with_lags

#: A figure differs plainly if it is off by this share. People round, and so a small gap is no news.
PLAIN_SHARE = 0.2


class Contradiction(NamedTuple):
    """One figure as the user gave it, and as the record shows it, each in words."""

    input: int | None  # None stands for the output as a whole
    given: str
    recorded: str


def contradictions(knowledge: OutputKnowledge, paths: Sequence[LagPath]) -> list[Contradiction]:
    """List where the `knowledge` differs plainly from `paths` that were fitted without it."""
    listed = []
    if paths and knowledge.integrates not in (None, paths[0].form.integrates):
        words = ("it settles", "it integrates")
        given, recorded = words[::-1] if knowledge.integrates else words
        listed.append(Contradiction(None, given, recorded))
    for source, known in knowledge.effects.items():
        of_input = [path for path in paths if path.input == source]
        listed += [
            Contradiction(source, *texts) for texts in _differences(known, of_input, knowledge.dt)
        ]
    return listed


def _differences(known: Known, paths: Sequence[LagPath], dt: float) -> Iterator[tuple[str, str]]:
    """Yield each `known` figure that differs plainly from the `paths` of its input, with theirs."""
    if not paths:
        if known.gain:
            yield f"a gain of {known.gain:.3g}", "no effect"
        return
    first = min(paths, key=lambda path: path.dead_time)
    kind = "slope" if first.form.integrates else "gain"
    gain = sum(path.gain for path in paths) / (dt if first.form.integrates else 1)
    recorded_gain = f"a {kind} of {gain:.3g}"
    if known.gain is not None and abs(known.gain - gain) > PLAIN_SHARE * abs(gain):
        yield f"a {kind} of {known.gain:.3g}" if known.gain else "no effect", recorded_gain
    elif known.sign and known.sign * gain < 0:
        yield f"a sign of {known.sign:+g}", recorded_gain
    dead_time, lags = dt * first.dead_time, [dt * lag for lag in first.lags]
    # A short lag can stand in for some of the dead time, and the reverse.
    shorter_lags = dt * first.response_time - max(lags, default=0)
    allowed = PLAIN_SHARE * dead_time + dt + shorter_lags / 2
    if known.dead_time is not None and abs(known.dead_time - dead_time) > allowed:
        yield f"a dead time of {known.dead_time:.3g}", f"a dead time of {dead_time:.3g}"
    total = dt * first.response_time
    if known.lags is not None and abs(sum(known.lags) - total) > PLAIN_SHARE * total + dt:
        given = ", ".join(f"{lag:.3g}" for lag in known.lags) or "none"
        yield f"the lags {given}", first.describe(dt, "").strip(" ,").replace(" ,", ",") or "no lag"


def imposed(
    knowledge: OutputKnowledge, paths: Sequence[LagPath], samples: int
) -> tuple[LagPath, ...]:
    """Return complete `paths` with the known figures in place of theirs.

    An integrator that is denied becomes a lag as long as the record, which has this many `samples`.
    """
    kept = [path for path in paths if knowledge.may_act(path.input)]
    for source in knowledge.effects.keys() - {path.input for path in paths}:
        if knowledge.of_input(source).gain:
            lag = max((path.response_time for path in paths), default=0) + 1
            added = path_with_lags(source, 0, [lag], any(path.form.integrates for path in paths))
            kept.append(replace(added, numerator=np.ones(1)))
    if knowledge.integrates is not None:
        kept = [_of_kind(path, knowledge.integrates, samples) for path in kept]
    overwritten = []
    for path in kept:
        gain = sum(other.gain for other in kept if other.input == path.input)
        sign = knowledge.of_input(path.input).sign
        wanted = knowledge.gain_of(path) or (sign * abs(gain) if sign else gain)
        scaled = replace(path, numerator=path.numerator * wanted / gain)
        overwritten.append(knowledge.conformed(_equally_late(scaled, knowledge)))
    return tuple(overwritten)


def _equally_late(path: LagPath, knowledge: OutputKnowledge) -> LagPath:
    """Return `path` so that a known dead time or known lags leave the sum of the two as it is.

    People take a short lag for dead time. So the other of the two makes up for the known one.
    """
    known = knowledge.of_input(path.input)
    if known.lags is not None and known.dead_time is None:
        missing = path.response_time - sum(known.lags) / knowledge.dt
        return path.delayed_to(max(path.dead_time + missing, 0.0))
    if known.dead_time is None or known.lags is not None or path.swing or len(path.lags) < 2:
        return path
    longest, *shorter = path.lags
    share = 1 - (known.dead_time / knowledge.dt - path.dead_time) / sum(shorter)
    lags = [longest, *(max(share * lag, 1e-3) for lag in shorter)]
    shaped = path_with_lags(
        path.input, path.dead_time, lags, path.form.integrates, path.form.has_zero
    )
    return replace(shaped, numerator=path.numerator)


def _of_kind(path: LagPath, integrates: bool, samples: int) -> LagPath:
    """Return `path` as one that `integrates` or not; a new lag is this many `samples` long."""
    if path.form.integrates == integrates:
        return path
    return path.as_integrator() if integrates else path.as_lag(samples)
