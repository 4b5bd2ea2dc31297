"""The convex program that rejects a load best, within limits on the sensitivity and on noise.

A stable loop is given, with y = G u + v and u = −R₀ v, and so are residuals N v that no input
moves. Adding Q N v to the input keeps it stable, and makes every response affine in Q:

    R = R₀ + V Q N,        S = I − G R.

Q is a Youla parameter. On another plant G + Δ, the sensitivity is S X⁻¹ with X = I + Δ R. If

    ‖S b‖ ≤ M Re(bᴴ X b)    for all unit vectors b and all frequencies,

that loop is stable too, with a peak of at most M. Each such condition is a second-order cone. They
are added where they are broken most, until none is. The transposed loop gives the same at the
plant's inputs. All signals are scaled.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from dpc.analysis.frequency import angles_for, encircles, largest_gain, mean_square, sign_patterns
from dpc.common.arrays import Array, Complex, Flags
from dpc.errors import DPCError
from dpc.prediction.linear_system import LinearSystem

#: The plant may be so much faster or slower, or so much stronger.
STRETCHES, STRONGER = np.geomspace(0.8, 1.25, 6), 1.25
#: The peak on those changed plants, per unit of the limit; and with errors in the inputs' gains.
ON_CHANGED, ON_GAIN_ERRORS = 1.85, 1.5
#: All plants that fit the record must stay stable, with at most this many times that limit.
STILL_STABLE = 4.0
#: The worst of them, up to this share, may be beyond any controller, and are left out.
STRAYS = 0.05
#: Those plants count from where the sensitivity first reaches this. Below, the loop's gain is so
#: high that their poles may lie on either side of the unit circle, which the condition forbids.
CROSSOVER = 0.5
#: From this angle on their errors may have any phase, so that a design cannot fit the few drawn.
ANY_PHASE = 1.0
#: From this angle on, the loop passes at most this share of the noise, whatever the model says.
ROLL_OFF, PASSED = 1.5, 0.25
#: That guards against a changed delay. A plant that answers within k samples may pass this over k.
PASSED_AT_ONCE = 1.2
#: A condition that is broken by less than this share holds.
TOLERANCE = 4e-3
#: One that cannot hold is met to within this share of the least excess.
ROUGHLY = 0.15
#: There are at most so many rounds, and each adds at most so many cones for a condition.
MOST_ROUNDS, MOST_CONES = 12, 6
#: With gain errors, a nearly singular plant may need so many times as many.
PATIENCE = 3
#: The errors are summed over so many stretches for each factor of e in time; for all pairs of
#: signals together, over at most the second.
BINS, MOST_BINS = 10, 100
#: A cone that holds by this much is dropped.
FAR = 0.15
#: So many rounds without the plants that fit show where the loop's crossover lies.
FIRST_ROUNDS = 2


class Excess(NamedTuple):
    """The share by which each kind of limit is passed."""

    stable: float
    peak: float
    noise: float
    fitting: float
    changed: float


#: What that costs, beside a load error near one. Each is far above what it could gain.
PRICES = Excess(stable=300, peak=100, noise=100, fitting=20, changed=20)


class Taps(NamedTuple):
    """Maps over the inputs and the outputs, by age: (ages, rows, channels)."""

    u: Array
    y: Array


class Guard(NamedTuple):
    """So many `draws`, with their `errors` so many times as large, stay within `peak` limits."""

    draws: int
    errors: float
    peak: float


@dataclass(frozen=True, eq=False)
class LoadProblem:
    """The loop, and what is asked of it."""

    plant: LinearSystem
    controller: Taps
    residuals: Taps
    fitting: list[LinearSystem]  # the plants that fit the record; the best one first
    guard: Guard
    noise: Array  # (p, p): the sensors' noise, per unit of white noise
    weights: Array  # of the outputs' errors
    peak: float
    input_noise: Array
    gain_error: float  # of each input, up or down
    samples: int  # after which the loop has settled


class Rejection(NamedTuple):
    """The best Q, and how far it had to pass the limits."""

    Q: Array
    excess: Excess


class _Loop(NamedTuple):
    """G, R₀, V and N at some points; or the same for the transposed loop."""

    G: Complex
    R: Complex
    V: Complex
    N: Complex
    transposed: bool = False

    @classmethod
    def at(cls, problem: LoadProblem, points: Complex) -> "_Loop":
        delays = points[:, None] ** -np.arange(len(problem.controller.u))
        by_u, by_y, N = (
            np.tensordot(delays, x, 1) for x in (*problem.controller, problem.residuals.y)
        )
        G = problem.plant.response(points)
        V = -np.linalg.inv(np.eye(G.shape[2]) - by_u - by_y @ G)
        return cls(G, V @ by_y, V, N)

    def at_inputs(self) -> "_Loop":
        G, R, V, N = (x.swapaxes(1, 2) for x in self[:4])
        return _Loop(G, R, N, V, transposed=True)

    def closed(self, Q: Array) -> Complex:
        """R."""
        return self.R + self.V @ (Q.T if self.transposed else Q) @ self.N

    def affine(self, k: int | slice, left: Complex, right: Complex) -> Complex:
        """``left @ R[k] @ right`` over (Q, 1), along the last axis."""
        order = "ji" if self.transposed else "ij"
        by_Q = np.einsum(f"...ai,...jb->...ab{order}", left @ self.V[k], self.N[k] @ right)
        constant = left @ self.R[k] @ right
        return np.concatenate([by_Q.reshape(*constant.shape, -1), constant[..., None]], axis=-1)


class _Condition(NamedTuple):
    """‖(kept I − G R) b‖ ≤ limit Re(bᴴ X b) for each of some Δ, where `applies`."""

    kind: str  # a field of `Excess`
    loop: _Loop
    changes: Complex  # (plants, angles, …)
    limit: float
    applies: Flags | bool = True
    kept: float = 1.0
    W: Complex | None = None  # for each Δ: then S W and X W stand for S and X

    def cones(self, Q: Array, allowed: float) -> tuple[float, list[Array]]:
        """The excess, and a cone at each of its highest peaks over frequency above `allowed`."""
        R = self.loop.closed(Q)
        S = (self.kept * np.eye(R.shape[2]) - _products(self.loop.G, R)) / self.limit
        X = np.eye(R.shape[2]) + _products(self.changes, R)
        S, X = (S[None], X) if self.W is None else (_products(S, self.W), _products(X, self.W))
        excess, b = _worst_directions(S, (X + X.conj().swapaxes(2, 3)) / 2, self.applies)
        excess[np.argsort(-excess.max(axis=1))[: int(STRAYS * len(excess))]] = -1
        worst = np.pad(excess.max(axis=0), 1, constant_values=-1)
        peaks = (worst[1:-1] > np.maximum(worst[:-2], allowed)) & (worst[1:-1] >= worst[2:])
        plants, found = excess.argmax(axis=0), np.flatnonzero(peaks)
        highest = found[np.argsort(-worst[found + 1])[:MOST_CONES]].tolist()
        return worst.max(), [self._cone(plants[k], k, b[plants[k], k]) for k in highest]

    def _cone(self, plant: int, k: int, b: Complex) -> Array:
        """Rows over (Q, 1), of which the first must outweigh the others."""
        left, b = b.conj().T, b if self.W is None else self.W[plant, k] @ b
        S = -self.loop.affine(k, self.loop.G[k], b)[:, 0]
        S[:, -1] += self.kept * b[:, 0]
        X = self.loop.affine(k, left @ self.changes[plant, k], b)[0].real
        X[:, -1] += (left @ b).real.item()
        return np.vstack([X, S.real / self.limit, S.imag / self.limit])


def _products(left: Complex, right: Complex) -> Complex:
    """``left @ right``, which is slow for many small matrices."""
    return reduce(
        np.add, (left[..., k, None] * right[..., None, k, :] for k in range(right.shape[-2]))
    )


def _worst_directions(S: Complex, X: Complex, applies: Flags | bool) -> tuple[Array, Complex]:
    """‖S b‖ − bᴴ X b at about its largest, and b; −1 where it is surely negative."""
    diagonal = np.diagonal(X, axis1=2, axis2=3).real
    size = np.broadcast_to([largest_gain(x) for x in S], X.shape[:2])
    least = (diagonal + np.abs(diagonal) - np.abs(X).sum(axis=3)).min(axis=2)  # Gershgorin
    plants, _ = doubtful = np.nonzero((size > least) & applies)
    excess, directions = np.full(X.shape[:2], -1.0), np.zeros((*X.shape[:3], 1), complex)
    S, X, size = np.broadcast_to(S, X.shape)[doubtful], X[doubtful], size[doubtful]
    b = np.ones((len(plants), X.shape[2], 1))
    for _ in range(2 * (X.shape[2] > 1)):  # ‖S b‖ lies below its tangent in ‖S b‖²
        tangent = S.conj().swapaxes(1, 2) @ S / (2 * size[:, None, None] + 1e-12)
        b = np.linalg.eigh(tangent - X)[1][..., -1:]
        size = np.linalg.norm(S @ b, axis=(1, 2))
    excess[doubtful], directions[doubtful] = size - (b.conj() * (X @ b)).real.sum(axis=(1, 2)), b
    return excess, directions


def best_rejection(problem: LoadProblem) -> Rejection:
    """The least load error; where the limits cannot be met, the least excess over them."""
    ages, m = problem.controller.u.shape[:2]
    angles = angles_for(np.linalg.eigvals(problem.plant[0]), max(360, 8 * ages))
    loop = _Loop.at(problem, np.exp(1j * angles))
    errors = _load_errors(problem)
    errors /= np.abs(errors[:, -1]).sum() or 1.0
    cones = [("noise", x) for x in _noise_cones(problem, loop, angles)]
    conditions = _on_both_sides(_on_the_model(problem, loop, angles))
    conditions += _with_gain_errors(problem, loop) if problem.gain_error else []
    Q: Array = np.zeros((m, loop.N.shape[1]))
    if problem.fitting:
        Q = _cut(errors, conditions, cones, Q, FIRST_ROUNDS).Q
        side = conditions[0].loop
        rising = largest_gain(np.eye(side.G.shape[1]) - side.G @ side.closed(Q)) > CROSSOVER
        from_crossover = np.logical_or.accumulate(rising)
        conditions += _on_both_sides(_on_fitting_plants(problem, loop, angles, from_crossover))
    return _cut(errors, conditions, cones, Q, MOST_ROUNDS, PATIENCE if problem.gain_error else 1)


def _cut(
    errors: Array,
    conditions: list[_Condition],
    cones: list[tuple[str, Array]],
    Q: Array,
    rounds: int,
    patience: int = 1,
) -> Rejection:
    """From `Q`, solve and add to `cones` in turn."""
    least = dict.fromkeys(Excess._fields, 0.0)
    for round_ in range(patience * rounds + 1):
        if round_ == rounds < MOST_ROUNDS:  # the first rounds are only for their Q
            return Rejection(Q, Excess(**least))
        excess, new = least.copy(), []
        for condition in conditions:
            kind = condition.kind
            worst, broken = condition.cones(Q, (1 + ROUGHLY) * least[kind] + TOLERANCE)
            excess[kind] = max(excess[kind], float(worst))
            new += [(kind, cone) for cone in broken]
        is_far = any(excess[x] > (1 + ROUGHLY) * least[x] + FAR / 3 for x in least)
        if round_ >= rounds * (patience if is_far else 1) or (round_ and not new):
            break
        point = np.append(Q, 1)
        near = [(x, c) for x, c in cones if x == "noise" or _excess(c, point) > least[x] - FAR]
        cones[:] = (cones if round_ >= rounds else near) + new
        found, least = _solved(errors, cones)
        Q = found.reshape(Q.shape)
    return Rejection(Q, Excess(**excess))


def _on_the_model(problem: LoadProblem, loop: _Loop, angles: Array) -> list[_Condition]:
    changed = [problem.plant.response(np.exp(1j * x * angles)) for x in STRETCHES]
    changes, none = np.array([*changed, STRONGER * loop.G]) - loop.G, 0 * loop.G[None]
    passed = max(PASSED, PASSED_AT_ONCE / _answers_after(problem.plant))
    return [
        _Condition("peak", loop, none, problem.peak),
        _Condition("changed", loop, changes, ON_CHANGED * problem.peak),
        _Condition("changed", loop, none, passed, angles > ROLL_OFF, kept=0),
    ]


def _with_gain_errors(problem: LoadProblem, loop: _Loop) -> list[_Condition]:
    """Where the plant is nearly singular, X is far from I for any Q. So W undoes that of Q = 0."""
    errors = problem.gain_error * sign_patterns(loop.G.shape[2])
    own = _Condition("changed", loop, loop.G * errors[:, None, None], ON_GAIN_ERRORS * problem.peak)
    conditions = []
    for x in _on_both_sides([own]):
        X = (eye := np.eye(x.changes.shape[2])) + _products(x.changes, x.loop.R)
        is_stable = ~encircles(np.linalg.det(X))[:, None, None, None]
        conditions.append(x._replace(W=np.where(is_stable, np.linalg.inv(X), eye)))
    return conditions


def _answers_after(plant: LinearSystem) -> int:
    """The samples until the pulse response of every input, and in every output, is half up."""
    pulses = np.abs(np.diff(plant.step_responses(32), axis=0))
    sizes = np.hstack([pulses.max(axis=1), pulses.max(axis=2)])
    return int(np.argmax(sizes >= sizes.max(axis=0) / 2, axis=0).max()) + 1


def _on_fitting_plants(
    problem: LoadProblem, loop: _Loop, angles: Array, applies: Flags
) -> list[_Condition]:
    changes = np.array([x.response(np.exp(1j * angles)) for x in problem.fitting]) - loop.G
    turned, peak, guard = np.concatenate([1j * changes, -1j * changes]), problem.peak, problem.guard
    return [
        _Condition("fitting", loop, changes[:1], peak, applies),
        _Condition(
            "fitting", loop, guard.errors * changes[: 1 + guard.draws], guard.peak * peak, applies
        ),
        _Condition("stable", loop, changes, STILL_STABLE * peak, applies),
        _Condition("stable", loop, turned, STILL_STABLE * peak, angles > ANY_PHASE),
    ]


def _on_both_sides(conditions: list[_Condition]) -> list[_Condition]:
    """At the outputs and at the inputs; only where there are fewer, unless they are as many."""
    p, m = conditions[0].loop.G.shape[1:]
    at_inputs = [
        x._replace(loop=x.loop.at_inputs(), changes=x.changes.swapaxes(2, 3)) for x in conditions
    ]
    return (conditions if p <= m else []) + (at_inputs if m <= p and p > 1 else [])


def _load_errors(problem: LoadProblem) -> Array:
    """Sums of the weighted errors after a load, over ever longer stretches; rows over (Q, 1).

    They come from an inverse transform on a circle just outside the unit one, clear of z = 1.
    """
    count = problem.samples
    radius = np.exp(8 / count)
    points = radius * np.exp(2j * np.pi * np.fft.rfftfreq(count))
    loop = _Loop.at(problem, points)
    transform = -loop.affine(slice(None), problem.weights @ loop.G, loop.G)
    transform[..., -1] += problem.weights @ loop.G
    transform = transform.reshape(len(points), -1) / (1 - 1 / points)[:, None]
    errors = np.fft.irfft(transform, count, axis=0) * radius ** np.arange(count)[:, None]
    errors -= errors[-1]  # with more outputs than inputs, an error may stay
    bins = int(min(BINS, MOST_BINS / loop.G[0].size) * np.log(count))
    starts = np.unique(np.geomspace(1, count, bins, endpoint=False).astype(int))
    rows = np.add.reduceat(errors, starts - 1).reshape(-1, loop.V.shape[2] * loop.N.shape[1] + 1)
    sizes = np.linalg.norm(rows, axis=1)
    return rows[sizes > 1e-5 * sizes.max(initial=0.0)]


def _noise_cones(problem: LoadProblem, loop: _Loop, angles: Array) -> list[Array]:
    inputs = loop.affine(slice(None), np.diag(1 / problem.input_noise) + 0j, problem.noise + 0j)
    inputs *= np.sqrt(mean_square(angles))[:, None, None, None]
    cones: list[Array] = []
    for rows in inputs.swapaxes(0, 1).reshape(inputs.shape[1], -1, inputs.shape[-1]):
        root = np.array(np.linalg.qr(np.vstack([rows.real, rows.imag]), mode="r"))
        cones.append(np.vstack([np.eye(1, root.shape[1], root.shape[1] - 1), root]))
    return cones


def _excess(cone: Array, point: Array) -> float:
    values = cone @ point
    return float(np.linalg.norm(values[1:]) - values[0])


def _solved(errors: Array, cones: list[tuple[str, Array]]) -> tuple[Array, dict[str, float]]:
    """The variables are Q, the errors' positive and negative parts, and the excesses."""
    count, size, kinds = len(errors), errors.shape[1] - 1, Excess._fields
    rows = np.vstack([cone for _, cone in cones])
    relief = np.zeros((len(rows), len(kinds)))
    firsts = np.cumsum([0] + [len(cone) for _, cone in cones[:-1]])
    relief[firsts, [kinds.index(kind) for kind, _ in cones]] = 1
    parts, signs = np.eye(count), 2 * count + len(kinds)
    A = np.zeros((count + signs + len(rows), size + signs))
    A[:count, : size + 2 * count] = np.hstack([errors[:, :-1], -parts, parts])
    A[count : count + signs, size:] = -np.eye(signs)
    A[count + signs :, :size], A[count + signs :, -len(kinds) :] = -rows[:, :-1], -relief
    b = np.concatenate([-errors[:, -1], np.zeros(signs), rows[:, -1]])
    cost = np.concatenate([np.zeros(size), np.ones(2 * count), PRICES])
    shapes = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(signs)]
    shapes += [clarabel.SecondOrderConeT(len(cone)) for _, cone in cones]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-5
    no_squares = sparse.csc_matrix((len(cost), len(cost)))
    solver = clarabel.DefaultSolver(no_squares, cost, sparse.csc_matrix(A), b, shapes, settings)
    x = np.array(solver.solve().x)
    if not np.isfinite(x).all():
        raise DPCError("The design for max_sensitivity failed. Shorten past, or raise R_rate.")
    # What is passed is measured, so that it is right however the solver ended.
    passed = dict.fromkeys(kinds, 0.0)
    for kind, cone in cones:
        passed[kind] = max(passed[kind], _excess(cone, np.append(x[:size], 1)))
    return x[:size], passed
