"""Outputs that wrap around, as a heading or an encoder's count does."""

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.data.findings import Finding
from dpc.data.resolution import FEW
from dpc.data.trajectory import Trajectory
from dpc.identification.arx import SHORT_WINDOW
from dpc.identification.excerpt import fit_excerpt
from dpc.identification.spikes import WIDEST, bridged

#: A whole turn in degrees and in radians.
TURNS = 360.0, 2 * np.pi


def unwrapped(records: list[Trajectory]) -> tuple[list[Finding], list[Trajectory]]:
    """A finding for each output that wraps, and the records with those outputs made continuous."""
    findings = []
    for j, name in enumerate(records[0].output_names):
        period = _period([record.outputs[j] for record in records])
        if period is None:
            continue
        mended = [_unwrap(record, j, period) for record in records]
        # A fast plant jumps from end to end too, but its input says when.
        if _noise(mended, j) < _noise(records, j) / 2:
            message = (
                f"{name} wraps around with a period of {period:.6g}, as an angle does, and no "
                f"linear plant jumps like that. Fit to np.unwrap(values, period={period:.6g}), and "
                "unwrap the readings and the set point in the running loop too."
            )
            findings.append(Finding("wrapped", name, message))
            records = mended
    return findings, records


def _period(signals: list[Array]) -> float | None:
    """The size of jumps that are all alike and span all readings, if there are such."""
    span = max(y.max(initial=-np.inf) for y in signals) - min(
        y.min(initial=np.inf) for y in signals
    )
    steps = np.concatenate([np.diff(y) for y in signals])
    jumps = np.abs(steps) > span / 2
    if not jumps.any() or jumps.sum() > len(jumps) / 2:
        return None
    motion = bridged(steps, jumps)
    sizes = np.abs(steps - motion)[jumps]
    period, slack = float(np.median(sizes)), 2 * np.abs(np.diff(motion)).max()
    # Without its jumps, a signal that only switches between two levels has no course left.
    if np.ptp(np.cumsum(steps - period * np.sign(steps) * jumps)) <= 2 * slack:
        return None
    slack = min(slack, FEW * period)
    if span > period + slack or np.mean(np.abs(sizes - period) > slack) > FEW:
        return None
    for turn in TURNS:
        if abs(period - turn) <= slack:
            return turn
    if not _stays_over(steps, jumps):
        return None
    counts, rounded = 2.0 ** round(np.log2(period)), float(f"{period:.3g}")
    return counts if abs(period - counts) <= min(slack, FEW * FEW * period) else rounded


def _stays_over(steps: Array, jumps: Flags) -> bool:
    """Whether the signal moves on both sides of a jump, as a spike or an error code does not."""
    parts = np.split(steps, np.flatnonzero(jumps))
    moving = np.array([np.count_nonzero(part) > WIDEST for part in parts])
    turns = np.cumsum(np.append(0, np.sign(steps[jumps])))
    return len(np.unique(turns[moving])) > 1


def _unwrap(record: Trajectory, j: int, period: float) -> Trajectory:
    outputs = record.outputs.copy()
    outputs[j] = np.unwrap(outputs[j], period=period)
    return record.with_values(record.inputs, outputs)


def _noise(records: list[Trajectory], j: int) -> float:
    """The variance of the innovations, over all samples."""
    fit = fit_excerpt(records, SHORT_WINDOW)
    if fit is None:
        return 0.0
    return float(np.hstack([fit.model.innovations(x)[j] for x in records]).var())
