"""How a controller's decision variables determine the future inputs and outputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpc.common.arrays import Array, Indices, clean_product
from dpc.layout import Layout
from dpc.prediction.estimator import StateEstimator
from dpc.prediction.predictor import Predictor


@dataclass(frozen=True, eq=False)
class Parametrisation:
    """Affine maps over (z, x, d, 1): z is decided, and x = K (ξ, 1) and the disturbances are given.

    A controller states them for all inputs of the record or model, and without d. `restricted`
    then takes the disturbances and the held moves out of its hands.
    """

    K: Array
    inputs: Array  # u_f
    outputs: Array  # y_f
    penalty: Array  # its squares are added to the cost
    equalities: Array  # must be zero
    decision: Array  # what `Solution.z` reports, over (z, ξ, d, 1)
    influence: Array  # a combination of outputs that annuls these rows is beyond z's influence
    given: int = 0  # the length of d, which is stacked over the horizon

    @property
    def variables(self) -> int:
        """The length of z."""
        return self.inputs.shape[1] - len(self.K) - self.given - 1

    def restricted(self, layout: Layout, moves: Sequence[int]) -> "Parametrisation":
        """Return the maps with the disturbances given, and the input changing only at `moves`."""
        steps = layout.steps
        m = layout.inputs
        q = layout.disturbances
        if len(moves) == steps and not q:
            return self
        commanded = layout.stacked(layout.commanded)
        given = layout.stacked(layout.disturbance_places)
        block_of = np.searchsorted(moves, np.arange(steps), side="right") - 1
        hold = np.kron(np.eye(len(moves))[block_of], np.eye(m))

        def widened(rows: Array) -> Array:
            """Return `rows` with zero columns for the disturbances, before the constant."""
            return np.hstack([rows[:, :-1], np.zeros((len(rows), len(given))), rows[:, -1:]])

        maps = {
            name: widened(getattr(self, name))
            for name in ("inputs", "outputs", "penalty", "equalities", "decision")
        }
        wide = replace(self, given=len(given), **maps)
        if self.variables > len(self.inputs):
            return wide._by_equalities(commanded, given, hold)
        return wide._by_substitution(commanded, given, hold)

    def _by_equalities(self, commanded: Indices, given: Indices, hold: Array) -> "Parametrisation":
        """Return the maps with rows that fix the `given` inputs and hold the `commanded` ones."""
        n = self.variables
        width = self.inputs.shape[1]
        free = hold.argmax(axis=0)
        same = hold @ self.inputs[commanded[free]]
        d = np.eye(self.given, width, width - self.given - 1)
        held = np.delete(self.inputs[commanded] - same, free, axis=0)
        tied = np.vstack([held, self.inputs[given] - d])
        # The cost no longer sees these inputs. The squares of the equalities, which are zero where
        # those hold, keep it definite.
        weight = np.linalg.norm(self.penalty[:, :n], 2) / np.linalg.norm(tied[:, :n], axis=1)
        return replace(
            self,
            inputs=same,
            penalty=np.vstack([self.penalty, weight[:, None] * tied]),
            equalities=np.vstack([self.equalities, tied]),
        )

    def _by_substitution(
        self, commanded: Indices, given: Indices, hold: Array
    ) -> "Parametrisation":
        """Return the maps in the free moves as variables, where z and u_f determine each other."""
        n = self.variables
        free = hold.shape[1]
        states = len(self.K)
        known = np.eye(states + self.given + 1, free + states + self.given + 1, free)
        wanted = np.zeros((n, known.shape[1]))
        wanted[commanded, :free], wanted[given] = hold, known[states:-1]
        z = np.linalg.solve(self.inputs[:, :n], wanted - self.inputs[:, n:] @ known)
        change = np.vstack([z, known])
        # `decision` is over ξ, and not over x.
        by_xi = z[:, free : free + states] @ self.K
        z = np.hstack(
            [z[:, :free], by_xi[:, :-1], z[:, free + states : -1], z[:, -1:] + by_xi[:, -1:]]
        )
        decision = self.decision[:, :n] @ z
        decision[:, free:] += self.decision[:, n:]
        return replace(
            self,
            inputs=wanted[commanded],
            outputs=clean_product(self.outputs, change),
            penalty=self.penalty @ change,
            equalities=self.equalities @ change,
            decision=decision,
        )


def by_inputs(predictor: Predictor, estimator: StateEstimator, layout: Layout) -> Parametrisation:
    """Return the parametrisation of MPC, whose variables are the inputs themselves."""
    outputs = np.column_stack([predictor.T, predictor.O, predictor.constant])
    n = predictor.T.shape[1]
    none = outputs[:0]
    commanded = layout.stacked(layout.commanded)
    decision = np.eye(n, n + layout.xi_size + 1)[commanded]
    K = estimator.state
    inputs = np.eye(n, outputs.shape[1])
    return Parametrisation(K, inputs, outputs, none, none, decision, predictor.T[:, commanded])
