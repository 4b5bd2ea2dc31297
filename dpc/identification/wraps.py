"""Outputs that wrap around, as a heading or an encoder's count does."""

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.data.findings import Finding
from dpc.data.resolution import EXCEPTION_SHARE
from dpc.data.trajectory import Trajectory
from dpc.identification.arx import SHORT_WINDOW
from dpc.identification.excerpt import fit_excerpt
from dpc.identification.spikes import WIDEST_SPIKE, interpolate_over

#: These are a whole turn in degrees and in radians.
WHOLE_TURNS = 360.0, 2 * np.pi


def unwrap_outputs(records: list[Trajectory]) -> tuple[list[Finding], list[Trajectory]]:
    """Return a finding for each output that wraps, and `records` with those made continuous."""
    findings = []
    for j, name in enumerate(records[0].output_names):
        period = _wrap_period([record.outputs[j] for record in records])
        if period is None:
            continue
        unwrapped = [_unwrap(record, j, period) for record in records]
        # A fast plant jumps from end to end too, but its input says when.
        if _innovation_variance(unwrapped, j) < _innovation_variance(records, j) / 2:
            message = (
                f"{name} wraps around with a period of {period:.6g}, as an angle does, and no "
                f"linear plant jumps like that. Fit to np.unwrap(values, period={period:.6g}), and "
                "unwrap the readings and the set point in the running loop too."
            )
            findings.append(Finding("wrapped", name, message))
            records = unwrapped
    return findings, records


def _wrap_period(pieces: list[Array]) -> float | None:
    """Return the period with which the `pieces` of one output wrap around, or None if they do not.

    A wrap shows as jumps that are all alike and span all readings.
    """
    highest = max(y.max(initial=-np.inf) for y in pieces)
    lowest = min(y.min(initial=np.inf) for y in pieces)
    span = highest - lowest
    steps = np.concatenate([np.diff(y) for y in pieces])
    is_jump = np.abs(steps) > span / 2
    if not is_jump.any() or is_jump.sum() > len(is_jump) / 2:
        return None
    motion = interpolate_over(steps, is_jump)
    jump_sizes = np.abs(steps - motion)[is_jump]
    period = float(np.median(jump_sizes))
    tolerance = 2 * np.abs(np.diff(motion)).max()
    # Without its jumps, a signal that only switches between two levels has no course left.
    if np.ptp(np.cumsum(steps - period * np.sign(steps) * is_jump)) <= 2 * tolerance:
        return None
    tolerance = min(tolerance, EXCEPTION_SHARE * period)
    if (
        span > period + tolerance
        or np.mean(np.abs(jump_sizes - period) > tolerance) > EXCEPTION_SHARE
    ):
        return None
    for turn in WHOLE_TURNS:
        if abs(period - turn) <= tolerance:
            return turn
    if not _moves_on_both_sides(steps, is_jump):
        return None
    power_of_two = 2.0 ** round(np.log2(period))
    if abs(period - power_of_two) <= min(tolerance, EXCEPTION_SHARE * EXCEPTION_SHARE * period):
        return power_of_two
    return float(f"{period:.3g}")


def _moves_on_both_sides(steps: Array, is_jump: Flags) -> bool:
    """Say whether a signal with these `steps` goes on moving after a jump, unlike an error code."""
    stretches = np.split(steps, np.flatnonzero(is_jump))
    is_moving = np.array([np.count_nonzero(stretch) > WIDEST_SPIKE for stretch in stretches])
    turns = np.cumsum(np.append(0, np.sign(steps[is_jump])))
    return len(np.unique(turns[is_moving])) > 1


def _unwrap(record: Trajectory, output: int, period: float) -> Trajectory:
    """Return a copy of `record` in which one `output` no longer jumps by its `period`."""
    outputs = record.outputs.copy()
    outputs[output] = np.unwrap(outputs[output], period=period)
    return record.with_values(record.inputs, outputs)


def _innovation_variance(records: list[Trajectory], output: int) -> float:
    """Return the variance of a short ARX fit's one-step errors in one `output` of `records`."""
    fit = fit_excerpt(records, SHORT_WINDOW)
    if fit is None:
        return 0.0
    return float(np.hstack([fit.arx.innovations(record)[output] for record in records]).var())
