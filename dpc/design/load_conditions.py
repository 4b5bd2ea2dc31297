"""The limits that a design for loads keeps, as convex conditions on its Youla parameter.

A stable loop is given, with y = G u + v and u = −R₀ v, and so are residuals N v that no input
moves. Adding Q N v to the input keeps it stable, and makes every response affine in Q:

    R = R₀ + V Q N,        S = I − G R.

Q is the Youla parameter. On another plant G + Δ, the sensitivity is S X⁻¹ with X = I + Δ R. If

    ‖S b‖ ≤ M Re(bᴴ X b)    for all unit vectors b and all frequencies,

that loop is stable too, with a peak of at most M. For one b and one frequency this is a
second-order cone. The transposed loop gives the same at the plant's inputs. All signals are scaled,
and a frequency is an angle from 0 to π.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from dpc.analysis.frequency import encircles, largest_gain, sign_patterns
from dpc.common.arrays import Array, Complex, Flags
from dpc.identification.plant_model import DesignMargin
from dpc.prediction.linear_system import LinearSystem

#: The loop must bear a plant whose times are stretched by each of these factors.
TIME_STRETCHES = np.geomspace(0.8, 1.25, 6)
#: It must bear a plant whose gain is this many times as large.
GAIN_INCREASE = 1.25
#: On those changed plants, the peak may be this many times its limit.
PEAK_FACTOR_ON_CHANGED_PLANTS = 1.85
#: With errors in the inputs' gains, the peak may be this many times its limit.
PEAK_FACTOR_ON_GAIN_ERRORS = 1.5
#: While an input is in manual, the peak of the others' loop may be this many times its limit.
PEAK_FACTOR_IN_MANUAL = 1.5
#: All draws must stay stable, which is ensured by a peak of at most this many times the limit.
PEAK_FACTOR_FOR_STABILITY = 4.0
#: The worst draws, up to this share, may be beyond any controller, and are left out.
IGNORED_DRAW_SHARE = 0.05
#: The draws count from the frequency at which the sensitivity first reaches this. Below, the loop's
#: gain is so high that their poles may lie on either side of the unit circle.
CROSSOVER_SENSITIVITY = 0.5
#: From this angle on, the draws' errors may have any phase, so no design can fit the few drawn.
ANY_PHASE_ANGLE = 1.0
#: From this angle on, the loop must roll off, which guards it against a changed dead time.
ROLL_OFF_ANGLE = 1.5
#: There it passes at most this share of the noise to the outputs, whatever the model says.
ROLL_OFF_GAIN = 0.25
#: A plant that answers within k samples may pass this over k instead, if that is more.
QUICK_ROLL_OFF_GAIN = 1.2
#: Each round adds at most this many cones for one condition.
MOST_NEW_CONES = 6


class Taps(NamedTuple):
    """A filter on the inputs and the outputs: its weights by age, as (ages, rows, channels)."""

    u: Array
    y: Array


@dataclass(frozen=True, eq=False)
class LoadProblem:
    """A stable loop in scaled signals, and what a design for loads is asked to make of it."""

    plant: LinearSystem
    controller: Taps
    residuals: Taps
    plausible_plants: list[LinearSystem]  # the best fit to the record, and then the draws
    margin: DesignMargin
    noise: Array  # (p, p): a square root of the covariance of the sensors' noise
    weights: Array  # of the outputs' errors
    peak: float
    input_noise: Array
    gain_error: float  # of each input, up or down
    samples: int  # after which the loop has settled
    input_travel: Array  # infinite where there is no limit
    #: What each input of this loop gets of Q N v. It is the identity unless other inputs are held.
    share_of_q: Array


class LoopResponse(NamedTuple):
    """The frequency responses G, R₀, V and N of a loop, or those of the transposed loop."""

    G: Complex
    R: Complex
    V: Complex
    N: Complex
    transposed: bool = False

    @classmethod
    def from_problem(cls, problem: LoadProblem, points: Complex) -> "LoopResponse":
        """Evaluate the loop of `problem` at these `points` of the z-plane."""
        delays = points[:, None] ** -np.arange(len(problem.controller.u))
        from_u = np.tensordot(delays, problem.controller.u, 1)
        from_y = np.tensordot(delays, problem.controller.y, 1)
        N = np.tensordot(delays, problem.residuals.y, 1)
        G = problem.plant.response(points)
        V = -np.linalg.inv(np.eye(G.shape[2]) - from_u - from_y @ G)
        return cls(G, V @ from_y, V @ problem.share_of_q, N)

    def at_inputs(self) -> "LoopResponse":
        """Return the transposed loop, whose sensitivity is the one at the plant's inputs."""
        G, R, V, N = (response.swapaxes(1, 2) for response in (self.G, self.R, self.V, self.N))
        return LoopResponse(G, R, N, V, transposed=True)

    def input_response(self, Q: Array) -> Complex:
        """Return R, the response from a disturbance to minus the input, for the parameter `Q`."""
        return self.R + self.V @ (Q.T if self.transposed else Q) @ self.N

    def affine_in_q(self, k: int | slice, left: Complex, right: Complex) -> Complex:
        """Return ``left @ R[k] @ right`` as coefficients of the entries of Q, and a constant."""
        order = "ji" if self.transposed else "ij"
        by_Q = np.einsum(f"...ai,...jb->...ab{order}", left @ self.V[k], self.N[k] @ right)
        constant = left @ self.R[k] @ right
        return np.concatenate([by_Q.reshape(*constant.shape, -1), constant[..., None]], axis=-1)


class Condition(NamedTuple):
    """The demand ‖(identity_weight I − G R) b‖ ≤ limit Re(bᴴ X b), for each of some changes Δ."""

    kind: str  # the field of `Violations` that it counts towards
    loop: LoopResponse
    changes: Complex  # Δ, as (plants, angles, …)
    limit: float
    applies: Flags | bool = True  # at which angles
    identity_weight: float = 1.0  # one limits the sensitivity, and zero its complement
    W: Complex | None = None  # for each Δ: then S W and X W stand for S and X

    def broken_cones(self, Q: Array, allowed: float) -> tuple[float, list[Array]]:
        """Return how far `Q` breaks the condition, and cones where that peaks above `allowed`."""
        R = self.loop.input_response(Q)
        identity = np.eye(R.shape[2])
        S = (self.identity_weight * identity - _small_products(self.loop.G, R)) / self.limit
        X = identity + _small_products(self.changes, R)
        if self.W is None:
            S = S[None]
        else:
            S = _small_products(S, self.W)
            X = _small_products(X, self.W)
        excess, b = _worst_directions(S, (X + X.conj().swapaxes(2, 3)) / 2, self.applies)
        ignored = np.argsort(-excess.max(axis=1))[: int(IGNORED_DRAW_SHARE * len(excess))]
        excess[ignored] = -1
        padded = np.pad(excess.max(axis=0), 1, constant_values=-1)
        worst = padded[1:-1]
        peaks = np.flatnonzero((worst > np.maximum(padded[:-2], allowed)) & (worst >= padded[2:]))
        highest = peaks[np.argsort(-worst[peaks])[:MOST_NEW_CONES]].tolist()
        plants = excess.argmax(axis=0)
        return padded.max(), [self._cone(plants[k], k, b[plants[k], k]) for k in highest]

    def _cone(self, plant: int, k: int, b: Complex) -> Array:
        """Return the cone for one `plant`, the angle `k` and the direction `b`.

        It is rows over the entries of Q and 1, of which the first must outweigh the others' norm.
        """
        left = b.conj().T
        right = b if self.W is None else self.W[plant, k] @ b
        S = -self.loop.affine_in_q(k, self.loop.G[k], right)[:, 0]
        S[:, -1] += self.identity_weight * right[:, 0]
        X = self.loop.affine_in_q(k, left @ self.changes[plant, k], right)[0].real
        X[:, -1] += (left @ right).real.item()
        return np.vstack([X, S.real / self.limit, S.imag / self.limit])


def _small_products(left: Complex, right: Complex) -> Complex:
    """Return ``left @ right`` for stacks of small matrices, for which that operator is slow."""
    terms = (left[..., k, None] * right[..., None, k, :] for k in range(right.shape[-2]))
    return reduce(np.add, terms)


def _worst_directions(S: Complex, X: Complex, applies: Flags | bool) -> tuple[Array, Complex]:
    """Return about the largest ‖S b‖ − bᴴ X b for each plant and angle, and the unit b for it.

    It is −1 where it is surely negative, and where the condition does not apply.
    """
    diagonal = np.diagonal(X, axis1=2, axis2=3).real
    size = np.broadcast_to([largest_gain(by_angle) for by_angle in S], X.shape[:2])
    gershgorin_bound = (diagonal + np.abs(diagonal) - np.abs(X).sum(axis=3)).min(axis=2)
    doubtful = np.nonzero((size > gershgorin_bound) & applies)
    excess = np.full(X.shape[:2], -1.0)
    directions = np.zeros((*X.shape[:3], 1), complex)
    S = np.broadcast_to(S, X.shape)[doubtful]
    X = X[doubtful]
    size = size[doubtful]
    b = np.ones((len(X), X.shape[2], 1))
    for _ in range(2 if X.shape[2] > 1 else 0):  # ‖S b‖ lies below its tangent in ‖S b‖²
        tangent = S.conj().swapaxes(1, 2) @ S / (2 * size[:, None, None] + 1e-12)
        b = np.linalg.eigh(tangent - X)[1][..., -1:]
        size = np.linalg.norm(S @ b, axis=(1, 2))
    excess[doubtful] = size - (b.conj() * (X @ b)).real.sum(axis=(1, 2))
    directions[doubtful] = b
    return excess, directions


def model_conditions(problem: LoadProblem, loop: LoopResponse, angles: Array) -> list[Condition]:
    """Return the conditions that need no draws: the peak, changed plants, roll-off, gain errors."""
    stretched = [problem.plant.response(np.exp(1j * factor * angles)) for factor in TIME_STRETCHES]
    changes = np.array([*stretched, GAIN_INCREASE * loop.G]) - loop.G
    no_change = 0 * loop.G[None]
    roll_off = max(ROLL_OFF_GAIN, QUICK_ROLL_OFF_GAIN / _response_time(problem.plant))
    kind = "peak_on_changed_plants"
    conditions = _on_both_sides(
        [
            Condition("peak", loop, no_change, problem.peak),
            Condition(kind, loop, changes, PEAK_FACTOR_ON_CHANGED_PLANTS * problem.peak),
            Condition(kind, loop, no_change, roll_off, angles > ROLL_OFF_ANGLE, identity_weight=0),
        ]
    )
    return conditions + (_gain_error_conditions(problem, loop) if problem.gain_error else [])


def manual_conditions(problem: LoadProblem, loop: LoopResponse) -> list[Condition]:
    """Return the conditions on a loop that runs only while the other inputs are in manual."""
    changes = np.array([0 * loop.G, (GAIN_INCREASE - 1) * loop.G])
    limit = PEAK_FACTOR_IN_MANUAL * problem.peak
    return _on_both_sides([Condition("peak_in_manual", loop, changes, limit)])


def _gain_error_conditions(problem: LoadProblem, loop: LoopResponse) -> list[Condition]:
    """Return the conditions on plants whose inputs are each stronger or weaker by the gain error.

    Where the plant is nearly singular, X is far from I for any Q. So W undoes the X of Q = 0.
    """
    errors = problem.gain_error * sign_patterns(loop.G.shape[2])
    limit = PEAK_FACTOR_ON_GAIN_ERRORS * problem.peak
    at_outputs = Condition("peak_on_changed_plants", loop, loop.G * errors[:, None, None], limit)
    conditions = []
    for condition in _on_both_sides([at_outputs]):
        identity = np.eye(condition.changes.shape[2])
        X = identity + _small_products(condition.changes, condition.loop.R)
        is_stable = ~encircles(np.linalg.det(X))[:, None, None, None]
        conditions.append(condition._replace(W=np.where(is_stable, np.linalg.inv(X), identity)))
    return conditions


def _response_time(plant: LinearSystem) -> int:
    """Return the samples until every input's and every output's pulse response is half up."""
    pulses = np.abs(np.diff(plant.step_responses(32), axis=0))
    sizes = np.hstack([pulses.max(axis=1), pulses.max(axis=2)])
    return int(np.argmax(sizes >= sizes.max(axis=0) / 2, axis=0).max()) + 1


def draw_conditions(
    problem: LoadProblem, loop: LoopResponse, angles: Array, Q: Array
) -> list[Condition]:
    """Return the conditions on the plants that fit the record, from the crossover of `Q` on."""
    p, m = loop.G.shape[1:]
    side = loop if p <= m else loop.at_inputs()
    sensitivity = largest_gain(np.eye(side.G.shape[1]) - side.G @ side.input_response(Q))
    applies = np.logical_or.accumulate(sensitivity > CROSSOVER_SENSITIVITY)
    points = np.exp(1j * angles)
    errors = np.array([plant.response(points) for plant in problem.plausible_plants]) - loop.G
    peak, margin = problem.peak, problem.margin
    enlarged = margin.error_factor * errors[: 1 + margin.draws]
    turned = np.concatenate([1j * errors, -1j * errors])
    stable_peak = PEAK_FACTOR_FOR_STABILITY * peak
    return _on_both_sides(
        [
            Condition("peak_on_draws", loop, errors[:1], peak, applies),
            Condition("peak_on_draws", loop, enlarged, margin.peak_factor * peak, applies),
            Condition("stability_on_draws", loop, errors, stable_peak, applies),
            Condition("stability_on_draws", loop, turned, stable_peak, angles > ANY_PHASE_ANGLE),
        ]
    )


def _on_both_sides(conditions: list[Condition]) -> list[Condition]:
    """Put `conditions` at the plant's outputs and at its inputs, or on the side with fewer."""
    p, m = conditions[0].loop.G.shape[1:]
    at_inputs = [
        condition._replace(
            loop=condition.loop.at_inputs(), changes=condition.changes.swapaxes(2, 3)
        )
        for condition in conditions
    ]
    return (conditions if p <= m else []) + (at_inputs if m <= p and p > 1 else [])
