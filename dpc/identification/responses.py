"""The parts of which a simulation of one output over a record is made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array
from dpc.data.trajectory import Trajectory
from dpc.identification.lags import LagPath
from dpc.identification.valves import Valve
from dpc.prediction.linear_system import LinearSystem


class Responses(NamedTuple):
    """What a model makes of one output of a record, apart from its level."""

    to_inputs: Array  # from rest at the first input
    to_earlier: Array  # rows, of which any sum may be the answer to what came before the record
    loads: Sequence[LagPath] = ()  # the steps in the load, in the record's samples


def responses_of_system(plant: LinearSystem, record: Trajectory) -> list[Responses]:
    """Return the responses of each output of a state-space `plant` over `record`."""
    A, B, C, D = plant
    u = record.inputs.T - record.inputs[:, 0]
    from_state = np.empty((len(record), *C.shape))
    states = np.empty((len(record), len(A)))
    state = np.zeros(len(A))
    for k, push in enumerate(u @ B.T):
        from_state[k] = from_state[k - 1] @ A if k else C
        states[k] = state
        state = A @ state + push
    to_inputs = states @ C.T + u @ D.T
    return [Responses(to_inputs[:, j], from_state[:, j].T) for j in range(len(C))]


def responses_of_paths(
    paths: Sequence[LagPath], valves: Sequence[Valve], inputs: Array
) -> tuple[Array, Array]:
    """Return the first two `Responses` of complete `paths` behind any `valves` to the `inputs`.

    These are the deviations from where the inputs were before.
    """
    stems = list(inputs)
    for valve in valves:
        stems[valve.input] = valve.stem(inputs[valve.input])
    samples = inputs.shape[1]
    to_inputs = np.zeros(samples)
    to_earlier: list[Array] = [np.zeros((0, samples))]
    for path in paths:
        to_inputs += path.numerator @ path.unit_responses(stems[path.input])
        to_earlier.append(path.free_responses(samples))
    return to_inputs, np.vstack(to_earlier)
