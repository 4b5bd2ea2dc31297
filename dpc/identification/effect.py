"""The effect of one input on one output, as numbers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effect:
    """What one input does to one output; see `Identification.effects`.

    Times are in the unit of the record's `dt`, which is seconds for a log; without one, samples.

    Attributes
    ----------
    gain, gain_error : float
        The steady gain and its standard error. Where the output `integrates`, they are those of
        its slope. An effect that was not seen has gain 0, and its error says how large it could
        still be: infinite, if the input never moved.
    integrates : bool
    dead_time : float
        Infinite for an effect that was not seen.
    lags : tuple of float
        The time constants, the longest first. An ARX or exact model has none.
    lead : float
        The time of the zero: negative for an inverse response, and 0 where there is none.
    resonance : (period, damping) or None
        Two further lags that swing.

    Examples
    --------
    >>> import control, numpy as np, dpc
    >>> u = np.repeat([0.0, 1], [20, 80])
    >>> y = control.forced_response(control.c2d(control.tf(2, [10, 1]), 1), inputs=u).outputs
    >>> effect = dpc.identify(dpc.Trajectory(u, y, 1, ["valve"], ["flow"])).effects["valve", "flow"]
    >>> round(effect.gain, 2), round(effect.lags[0], 1)
    (2.0, 10.0)
    """

    gain: float
    gain_error: float
    integrates: bool
    dead_time: float
    lags: tuple[float, ...] = ()
    lead: float = 0.0
    resonance: tuple[float, float] | None = None
