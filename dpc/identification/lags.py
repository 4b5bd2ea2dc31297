"""One path from an input to an output: lags, perhaps an integrator or a zero, and a dead time.

    G(s) = (b₀ + b₁ s) e^(−L s) / (sⁱ (T² s² + 2 ζ T s + 1) (T₃ s + 1))

Times are in samples of the record, and L need not be whole. The input is held between samples.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from dpc.common.arrays import Array, Complex, ones_where_zero
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.observer import without_hidden_states

#: A lag is at least this many samples, and the damping ζ lies between these.
SHORTEST_LAG, DAMPING_RANGE = 0.1, (0.02, 50.0)
#: Where lags are merged, so many samples after the dead times stay exact, and a mode is dropped if
#: its Hankel singular value is below this share of the gains.
EXACT_SAMPLES, SLIGHT_MODE = 2, 0.06
#: A coupling is late if it comes so many samples after the first effect on its output.
LATE = 20
#: An integrator is a pole this near to zero, so that one formula serves all poles.
INTEGRATOR = -1e-13


class Form(NamedTuple):
    """Which terms a path has."""

    lags: int
    integrates: bool = False
    has_zero: bool = False


@dataclass(frozen=True, eq=False)
class LagPath:
    """Its `shape` is L, and then the logarithms of T, ζ and T₃, as far as it has them."""

    input: int
    form: Form
    shape: Array
    numerator: Array | None = None  # b₀ and any b₁, once they are fitted

    @property
    def dead_time(self) -> float:
        """L."""
        return float(self.shape[0])

    @cached_property
    def poles(self) -> Complex:
        """In s; real if they all are."""
        times, poles = np.exp(self.shape[1:]), [INTEGRATOR] if self.form.integrates else []
        if self.form.lags >= 2:
            slow = times[1] + cmath.sqrt(times[1] ** 2 - 1 + 1e-9)
            poles += [-1 / (times[0] * slow), -slow / times[0]]
        if self.form.lags % 2:
            poles.append(-1 / times[-1])
        return np.real_if_close(np.array(poles), tol=1e-300)

    def limits(self, samples: int) -> Array:
        """The least and the greatest `shape` that a record of so many samples can show."""
        lag = np.log([SHORTEST_LAG, 10 * samples])
        return np.column_stack([(0, 0.7 * samples), lag, np.log(DAMPING_RANGE), lag])[
            :, : len(self.shape)
        ]

    def responses(self, u: Array) -> Array:
        """To `u` from rest, per unit of each of the numerator's coefficients, (1 or 2, samples)."""
        whole, poles = math.floor(self.dead_time) + 1, self.poles
        rest, found = whole - self.dead_time, np.zeros((1 + self.form.has_zero, len(u)))
        scale = np.prod(-poles[self.form.integrates :])
        for k, pole in enumerate(poles if whole < len(u) else ()):
            first, full = np.expm1(pole * rest) / pole, np.expm1(pole) / pole
            taps = [first, np.exp(pole * rest) * full - np.exp(pole) * first]
            residue = scale / np.prod(pole - np.delete(poles, k))
            mode = residue * signal.lfilter(taps, [1, -np.exp(pole)], u[: len(u) - whole])
            found[:, whole:] += [mode.real, (pole * mode).real][: len(found)]
        return found

    def free_responses(self, samples: int) -> Array:
        """What its states give if it does not start at rest."""
        poles = self.poles[self.form.integrates :]
        modes = np.exp(poles[:, None] * np.minimum(np.arange(samples), -50 / poles.real[:, None]))
        return modes.real + modes.imag  # a conjugate pair spans the same

    def sampled(self, step: float) -> tuple[int, LinearSystem]:
        """At a sample time of `step`: one or more whole samples of delay, and what they follow."""
        assert self.numerator is not None
        below, n = np.poly(self.poles * step).real, len(self.poles)
        system = np.eye(n + 1, k=1)  # the output's derivatives, and the input that is held
        system[n - 1, :n] = -below[:0:-1] * (np.arange(n) >= self.form.integrates)
        gain = np.prod(-step * self.poles[self.form.integrates :]).real * step**self.form.integrates
        system[n - 1, n], C = gain, np.zeros(n + 1)
        C[: len(self.numerator)] = self.numerator / step ** np.arange(len(self.numerator))
        whole = math.floor(self.dead_time / step) + 1
        later, seen = linalg.expm(system), C @ linalg.expm(system * (whole - self.dead_time / step))
        return whole, LinearSystem(later[:n, :n], later[:n, n:], seen[None, :n], seen[None, n:])

    def describe(self, dt: float, unit: str) -> str:
        """Its lags and its zero, in words."""
        poles = self.poles[self.form.integrates :]
        lags = [f"{-dt / x.real:.3g}" for x in np.sort_complex(poles)[::-1] if x.imag == 0]
        words = [f"{'lags' if len(lags) > 1 else 'lag'} {', '.join(lags)} {unit}"] if lags else []
        for pole in poles[poles.imag > 0]:
            period, damping = 2 * np.pi * dt / pole.imag, -pole.real / abs(pole)
            words.append(f"swings every {period:.3g} {unit} with damping {damping:.2g}")
        if self.numerator is not None and self.form.has_zero:
            lead = dt * self.numerator[1] / self.numerator[0]
            words.append(f"{'lead' if lead > 0 else 'inverse response'} {abs(lead):.3g} {unit}")
        return ", ".join(words)

    def variants(self) -> Iterator["LagPath"]:
        """Starting points for the forms that have one term more, or an integrator for a lag."""
        (lags, integrates, has_zero), L, times = self.form, self.dead_time, np.exp(self.shape[1:])

        def path(form: Form, dead_time: float, *times: float) -> LagPath:
            return LagPath(self.input, form, np.array([dead_time, *np.log(times)]))

        extra = max(0.4 * L, 0.4)  # of the dead time, which may really be a lag
        if self.form == Form(1):
            T, short = times[0], min(extra, 0.7 * times[0])
            yield path(Form(0, True), L)
            yield path(
                Form(2), max(L - short, 0), np.sqrt(T * short), (T + short) / np.sqrt(4 * T * short)
            )
            yield path(Form(2), L / 2, (T + L / 2) / 2, 0.5)
        elif lags == 2 or (integrates and not lags):
            yield path(Form(lags + 1, integrates, has_zero), max(L - extra, 0), *times, extra)
        if lags + integrates > 1 and not has_zero:
            yield path(Form(lags, integrates, True), 0.3 * L, *times)


def joined_paths(
    outputs: Sequence[Sequence[LagPath]], m: int, step: float, merges: bool = False
) -> LinearSystem:
    """The plant that has these paths to each output, at a sample time of `step`.

    If it `merges`, the paths to an output share the lags that are nearly alike, and a late
    coupling keeps only its gain: a window that held its dead time would be far too long.
    """
    rows = [_one_output(paths, m, step) for paths in outputs]
    prompt = [
        [x for x in paths if x.dead_time <= min(y.dead_time for y in paths) + LATE * step]
        for paths in outputs
    ]
    for j, paths in enumerate(outputs):
        if (integrators := sum(x.form.integrates for x in paths)) > 1:  # the output has but one
            rows[j] = without_hidden_states(rows[j], integrators=True)
        elif merges and len(paths) > 1 and not integrators:
            elsewhere = {x.input for own in prompt for x in own} - {x.input for x in prompt[j]}
            kept = [x for x in paths if x in prompt[j] or x.input not in elsewhere]
            gains = (rows[j].C @ np.linalg.solve(np.eye(len(rows[j].A)) - rows[j].A, rows[j].B))[0]
            row = _one_output(kept, m, step)
            line = len(row.A) - sum(len(x.poles) for x in kept)
            rows[j] = _merged(row, line, gains, SLIGHT_MODE if len(kept) > 1 else 1e-6)
    A, C = (linalg.block_diag(*(x[k] for x in rows)) for k in (0, 2))
    return LinearSystem(A, np.vstack([x.B for x in rows]), C, np.zeros((len(rows), m)))


def _merged(row: LinearSystem, line: int, gains: Array, slight: float) -> LinearSystem:
    """The pulse responses stay until after the `line` of delays; the rest is balanced and cut."""
    length = line + EXACT_SAMPLES
    steps = row.step_responses(length + 1)[:, 0]
    sizes = ones_where_zero(np.maximum(np.abs(steps).max(axis=0), np.abs(gains)))
    A, B, C = row.A[line:, line:], row.B[line:], row.C @ np.linalg.matrix_power(row.A, length)
    C = C[:, line:]
    reach, sight = (_gramian_root(*x) for x in ((A, B / sizes), (A.T, C.T)))
    left, values, right = np.linalg.svd(sight.T @ reach)
    kept = values > slight
    into, out_of = (left.T @ sight.T)[kept] / values[kept, None], (reach @ right.T)[:, kept]
    A, B, C = into @ A @ out_of, into @ B, C @ out_of
    taps = np.diff(steps, axis=0)
    missing = gains - steps[-1] - (C @ np.linalg.solve(np.eye(len(A)) - A, B))[0]
    if len(A):  # through the main state, since a jump would be a large error for a slow plant
        B = B + np.outer((np.eye(len(A)) - A)[:, 0], missing / C[0, 0])
    else:
        taps[-1] += missing
    whole = linalg.block_diag(np.eye(length, k=1), A)
    whole[length - 1, length:] = C[0]
    return LinearSystem(whole, np.vstack([taps, B]), np.eye(1, len(whole)), row.D)


def _gramian_root(A: Array, B: Array) -> Array:
    values, vectors = np.linalg.eigh(linalg.solve_discrete_lyapunov(A, B @ B.T))
    return vectors * np.sqrt(values.clip(0))


def _one_output(paths: Sequence[LagPath], m: int, step: float) -> LinearSystem:
    """The paths feed one line of delays, each where its own dead time is left."""
    parts = [path.sampled(step) for path in paths]
    line = max((whole for whole, _ in parts), default=1)
    A = linalg.block_diag(np.eye(line, k=1), *(part.A for _, part in parts))
    B, first = np.zeros((len(A), m)), line
    for path, (whole, part) in zip(paths, parts, strict=True):
        own = slice(first, first := first + len(part.A))
        A[whole - 1, own], B[own, path.input] = part.C[0], part.B[:, 0]
        B[whole - 1, path.input] += part.D[0, 0]
    return LinearSystem(A, B, np.eye(1, len(A)), np.zeros((1, m)))
