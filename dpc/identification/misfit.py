"""The test whether the inputs still explain some of what a fitted model leaves of its output."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, special

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.chance import POSSIBLE_P_VALUE, PROVEN_P_VALUE
from dpc.identification.output_likelihood import OutputLikelihood, Regression

#: The test compares the innovations with this many earlier samples of each input.
TESTED_AGES = 30
#: Draws are widened by at most this. Beyond it they would doubt even the sign of a plain effect.
MOST_WIDENING = 15.0
#: A misfit matters if it is this share of the effects that the model has.
NOTABLE_SHARE = 0.1


class Misfit(NamedTuple):
    """How surely and how much a model misses of the inputs' effects."""

    p_value: float  # how often chance would let the inputs explain as much of the innovations
    excess: float  # what they explain beyond chance, in variances of an innovation
    share: float  # the size of that, over the size of the model's effects

    @property
    def is_proven(self) -> bool:
        """Whether the model surely misses something, however little."""
        return self.p_value < PROVEN_P_VALUE

    @property
    def is_notable(self) -> bool:
        """Whether it surely misses enough to matter to a controller."""
        return self.is_proven and self.share > NOTABLE_SHARE

    def widening(self, parameters: int) -> float:
        """Return the factor on the errors of this many `parameters` that allows for the misfit.

        The draws then differ from the best model by about as much as the plant does.
        """
        if self.p_value > POSSIBLE_P_VALUE:
            return 1.0
        return min(float(np.sqrt(1 + self.excess / parameters)), MOST_WIDENING)


def measure_misfit(likelihood: OutputLikelihood, regression: Regression) -> Misfit:
    """Test the innovations of a `regression` against the inputs' recent samples."""
    model = regression.model
    ages = min(TESTED_AGES, likelihood.samples // (6 * (likelihood.input_count + 1)))
    sources = list(filter(likelihood.knowledge.may_act, range(likelihood.input_count)))
    if ages == 0 or not sources:
        return Misfit(1.0, 0.0, 0.0)
    stems = [likelihood.stems(source, model.valve_of(source)) for source in sources]
    inputs = np.array(
        [np.hstack([signal.lfilter(*model.whitening, u) for u in stem]) for stem in stems]
    )
    inputs = inputs / ones_where_zero(inputs.std(axis=1))[:, None]
    signals = np.vstack([regression.innovations, inputs])
    earlier = sliding_window_view(signals, ages, axis=1)[:, :-1].transpose(0, 2, 1)
    without_inputs = np.vstack([earlier[0], regression.regressors[:, ages:]])
    with_inputs = np.vstack([without_inputs, *earlier[1:]])
    innovations = regression.innovations[ages:]
    after = _squared_residual(innovations, with_inputs)
    explained = max(_squared_residual(innovations, without_inputs) - after, 0)
    tested = ages * len(inputs)
    spare_samples = max(len(innovations) - len(with_inputs), 1)
    variance = after / spare_samples + likelihood.noise_floor**2
    excess = max(explained / variance - tested, 0)
    count = sum(model.numerator_sizes[: len(model.paths)])
    effects = regression.weights[:count] @ regression.regressors[:count]
    return Misfit(
        p_value=float(special.fdtrc(tested, spare_samples, explained / tested / variance)),
        excess=excess,
        share=float(np.sqrt(excess * variance / (len(effects) * effects.var() + 1e-300))),
    )


def _squared_residual(target: Array, regressors: Array) -> float:
    """Return the sum of squares that a least-squares fit on `regressors` leaves of `target`."""
    rows = regressors / ones_where_zero(np.linalg.norm(regressors, axis=1))[:, None]
    return float(np.sum((target - np.linalg.lstsq(rows.T, target, rcond=1e-9)[0] @ rows) ** 2))
