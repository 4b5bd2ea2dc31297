"""From the paths of a process model to a sampled state-space system.

Each output gets one line of delays, and each path feeds it where its own dead time is left.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, ones_where_zero
from dpc.identification.lags import Form, LagPath, Paths, path_with_lags
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.observer import without_hidden_states

#: Where lags are merged, this many samples after the dead times stay exact.
EXACT_SAMPLES = 2
#: A merged mode is dropped if its Hankel singular value is below this share of the gains.
SLIGHT_MODE_SHARE = 0.06
#: A slow tail is dropped if it holds less than this share of the gain.
FAINT_TAIL_SHARE = 0.12
#: A coupling is late if it comes more than this many samples after the first effect on its output.
LATE_COUPLING_SAMPLES = 20


def system_from_paths(paths: Paths, m: int, step: float) -> LinearSystem:
    """Return the plant with `m` inputs that has these `paths`, sampled every `step` samples."""
    return _stack_outputs([_output_system(to_output, m, step) for to_output in paths], m)


def merged_system_from_paths(paths: Paths, m: int, step: float) -> LinearSystem:
    """Return that plant with fewer states, so that a short window can tell them.

    The paths to an output share the lags that are nearly alike. A late coupling keeps only its
    gain, since a window that held its dead time would be far too long.
    """
    paths = [tuple(map(_without_faint_tail, to_output)) for to_output in paths]
    prompt = [_prompt_paths(to_output, step) for to_output in paths]
    prompt_inputs = {path.input for to_output in prompt for path in to_output}
    rows = []
    for to_output, early in zip(paths, prompt, strict=True):
        row = _output_system(to_output, m, step)
        if len(to_output) > 1 and not any(path.form.integrates for path in to_output):
            gains = (row.C @ np.linalg.solve(np.eye(len(row.A)) - row.A, row.B))[0]
            late_couplings = prompt_inputs - {path.input for path in early}
            kept = [path for path in to_output if path.input not in late_couplings]
            row = _merge_lags(kept, gains, step)
        rows.append(row)
    return without_hidden_states(_stack_outputs(rows, m))


def _without_faint_tail(path: LagPath) -> LagPath:
    """Return `path` without its longest lag and its zero, if those nearly cancel."""
    if not path.lags or abs(path.lead / path.lags[0] - 1) > FAINT_TAIL_SHARE:
        return path
    if path.swing:
        shorter = LagPath(path.input, Form(2), path.shape[:3])
    else:
        shorter = path_with_lags(path.input, path.dead_time, path.lags[1:], path.form.integrates)
    return replace(shorter, numerator=path.numerator[:1])


def _prompt_paths(paths: Sequence[LagPath], step: float) -> list[LagPath]:
    """Return those of the `paths` to one output that act soon after the first of them."""
    first = min((path.dead_time for path in paths), default=0.0)
    return [path for path in paths if path.dead_time <= first + LATE_COUPLING_SAMPLES * step]


def _stack_outputs(rows: list[LinearSystem], m: int) -> LinearSystem:
    """Join the systems in `rows`, each with one output and the same `m` inputs, into one plant."""
    A = linalg.block_diag(*(row.A for row in rows))
    C = linalg.block_diag(*(row.C for row in rows))
    return LinearSystem(A, np.vstack([row.B for row in rows]), C, np.zeros((len(rows), m)))


def _output_system(paths: Sequence[LagPath], m: int, step: float) -> LinearSystem:
    """Return the system from all `m` inputs to the one output that these `paths` lead to."""
    sampled = [path.sampled(step) for path in paths]
    line = max((delay for delay, _ in sampled), default=1)
    A = linalg.block_diag(np.eye(line, k=1), *(part.A for _, part in sampled))
    B = np.zeros((len(A), m))
    first = line
    for path, (delay, part) in zip(paths, sampled, strict=True):
        states = slice(first, first + len(part.A))
        A[delay - 1, states] = part.C[0]
        B[states, path.input] = part.B[:, 0]
        B[delay - 1, path.input] += part.D[0, 0]
        first = states.stop
    system = LinearSystem(A, B, np.eye(1, len(A)), np.zeros((1, m)))
    if sum(path.form.integrates for path in paths) > 1:  # the output shows only their sum
        return without_hidden_states(system, integrators=True)
    return system


def _merge_lags(paths: Sequence[LagPath], gains: Array, step: float) -> LinearSystem:
    """Return a system of few states that has the response of `paths`, and these steady `gains`.

    The pulse responses stay exact until after the dead times. The rest is a balanced truncation.
    """
    row = _output_system(paths, len(gains), step)
    line = len(row.A) - sum(len(path.poles) for path in paths)
    length = line + EXACT_SAMPLES
    steps = row.step_responses(length + 1)[:, 0]
    sizes = ones_where_zero(np.maximum(np.abs(steps).max(axis=0), np.abs(gains)))
    A = row.A[line:, line:]
    B = row.B[line:]
    C = (row.C @ np.linalg.matrix_power(row.A, length))[:, line:]

    reachable = _gramian_root(A, B / sizes)
    observable = _gramian_root(A.T, C.T)
    left, values, right = np.linalg.svd(observable.T @ reachable)
    kept = values > (SLIGHT_MODE_SHARE if len(paths) > 1 else 1e-6)
    project = (left.T @ observable.T)[kept] / values[kept, None]
    lift = (reachable @ right.T)[:, kept]
    A, B, C = project @ A @ lift, project @ B, C @ lift

    pulses = np.diff(steps, axis=0)
    missing_gain = gains - steps[-1] - (C @ np.linalg.solve(np.eye(len(A)) - A, B))[0]
    if len(A):  # it goes through the main state, since a jump is a large error for a slow plant
        B = B + np.outer((np.eye(len(A)) - A)[:, 0], missing_gain / C[0, 0])
    else:
        pulses[-1] += missing_gain
    whole = linalg.block_diag(np.eye(length, k=1), A)
    whole[length - 1, length:] = C[0]
    return LinearSystem(whole, np.vstack([pulses, B]), np.eye(1, len(whole)), row.D)


def _gramian_root(A: Array, B: Array) -> Array:
    """Return a square root of the controllability Gramian of the sampled system (A, B)."""
    values, vectors = np.linalg.eigh(linalg.solve_discrete_lyapunov(A, B @ B.T))
    return vectors * np.sqrt(values.clip(0))
