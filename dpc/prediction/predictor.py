"""The affine map from a state and the future inputs to the future outputs."""

from dataclasses import dataclass

from dpc.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Predictor:
    """y_f = O x + T u_f + constant, for sequences that are stacked oldest first.

    A `StateEstimator` gives the state x. Keeping it apart from the window lets the search for
    regions work in the few dimensions of x.
    """

    O: Array
    T: Array
    constant: Array
