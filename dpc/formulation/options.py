"""The options that all controllers share, checked once at construction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from dpc.common.arrays import Array, as_count, as_switch
from dpc.errors import warn
from dpc.formulation.option_checks import (
    Signals,
    as_covariance,
    as_samples,
    as_signals,
    as_soft_weights,
    as_target,
    word_or,
)
from dpc.formulation.weights import Weight, as_weight, is_definite
from dpc.geometry.bounds import Limits, as_limits
from dpc.prediction.estimation import Order
from dpc.prediction.learning import Estimator


@dataclass(frozen=True, eq=False)
class Options:
    """The options of `PredictiveController`, checked."""

    horizon: int
    past: int | None
    Q: Weight
    R: Weight
    R_rate: Weight
    u_bounds: Limits
    y_bounds: Limits
    du_bounds: Limits
    soft_outputs: Array | None  # one weight, or one for each output
    control_horizon: int
    offset_free: bool
    affine: bool
    order: Order
    feedthrough: bool | None
    estimator: Estimator
    process_noise: Weight | None
    measurement_noise: Weight | None
    disturbances: Signals
    unmeasured: Signals
    input_target: Array | Literal["steady"] | None
    terminal_cost: Weight | Literal["lqr"] | None
    terminal_set: Literal["lqr"] | None
    y_bounds_at: Sequence[int]

    @property
    def needs_steady_state(self) -> bool:
        """Whether any part of the problem measures from the set point's steady state."""
        return bool(self.terminal_cost or self.terminal_set) or isinstance(self.input_target, str)

    @property
    def noises(self) -> list[Weight]:
        """The covariances that are given."""
        return [x for x in (self.process_noise, self.measurement_noise) if x is not None]

    @property
    def has_rate_terms(self) -> bool:
        """Whether the problem depends on the last input."""
        rate_bounds = self.du_bounds.polyhedron(self.du_bounds.channels or 1)
        return bool(self.R_rate.matrix.any()) or len(rate_bounds.b) > 0


def check_options(given: dict[str, Any]) -> Options:
    """Raise ValueError or TypeError for an option that no plant could make right."""
    horizon, past = given["horizon"], given["past"]
    soft, moves = given["soft_outputs"], given["control_horizon"]
    order, direct = given["order"], given["feedthrough"]
    if isinstance(given["order"], str) and order != "auto":
        raise ValueError(f'order must be None, an integer or "auto", not {order!r}.')
    if given["estimator"] not in get_args(Estimator):
        raise ValueError(
            f"estimator must be one of {get_args(Estimator)}, not {given['estimator']!r}."
        )
    options = Options(
        horizon=as_count(horizon, "horizon"),
        past=None if past is None else as_count(past, "past"),
        Q=as_weight(given["Q"], "Q"),
        R=as_weight(given["R"], "R"),
        R_rate=as_weight(given["R_rate"], "R_rate"),
        u_bounds=as_limits(given["u_bounds"], "u_bounds"),
        y_bounds=as_limits(given["y_bounds"], "y_bounds"),
        du_bounds=as_limits(given["du_bounds"], "du_bounds"),
        soft_outputs=None if soft is None else as_soft_weights(soft),
        control_horizon=as_count(horizon if moves is None else moves, "control_horizon"),
        offset_free=as_switch(given["offset_free"], "offset_free"),
        affine=as_switch(given["affine"], "affine"),
        order=order if order in (None, "auto") else as_count(order, "order"),
        feedthrough=None if direct is None else as_switch(direct, "feedthrough"),
        estimator=given["estimator"],
        process_noise=as_covariance(given, "process_noise"),
        measurement_noise=as_covariance(given, "measurement_noise"),
        disturbances=as_signals(given["disturbances"], "disturbances"),
        unmeasured=as_signals(given["unmeasured"], "unmeasured"),
        input_target=word_or(given, "input_target", "steady", as_target),
        terminal_cost=word_or(given, "terminal_cost", "lqr", as_weight),
        terminal_set=word_or(given, "terminal_set", "lqr", None),
        y_bounds_at=as_samples(given["y_bounds_at"], horizon),
    )
    if given["y_bounds_at"] is not None and given["y_bounds"] is None:
        raise ValueError("y_bounds_at says where y_bounds hold; give those too, or leave it unset.")
    _check_together(options)
    return options


def _check_together(options: Options) -> None:
    if options.noises and options.past is None:
        raise ValueError(
            f"{options.noises[0].name} shapes the estimate of the state from a window, and with "
            "past=None the state is given. Set past, or leave the noise out."
        )
    if options.noises and not any(noise.matrix.any() for noise in options.noises):
        raise ValueError(
            "The covariances are all zero; leave them unset for a plant without noise."
        )
    m = _common_size(options.R, options.R_rate, options.u_bounds, options.du_bounds)
    _common_size(options.Q, options.y_bounds)
    if not is_definite(options.R.full(m) + options.R_rate.full(m)):
        raise ValueError(
            "R or R_rate must be positive definite, or the optimum is not unique. Give every "
            "input a positive weight, such as R=0.01."
        )
    if options.control_horizon > options.horizon:
        raise ValueError(
            f"control_horizon={options.control_horizon} exceeds horizon={options.horizon}."
        )
    held = options.control_horizon < options.horizon
    if held and (options.du_bounds.polyhedron(m).b < 0).any():
        raise ValueError(
            "du_bounds exclude zero, so the input cannot be held after control_horizon. Drop "
            "one of the two."
        )
    if options.input_target is not None and not options.R.matrix.any():
        raise ValueError("input_target is what R pulls towards, and R is zero; give R, or drop it.")
    if options.offset_free and options.unmeasured:
        raise ValueError(
            "offset_free takes each output's offset from its sensor, and unmeasured outputs have "
            "none. Drop one of the two."
        )
    if options.offset_free and isinstance(options.terminal_cost, Weight):
        raise ValueError(
            "A terminal matrix weighs x(horizon), and offset_free knows only the changes of x. Use "
            'terminal_cost="lqr".'
        )
    if options.offset_free and (options.past or 0) < 2:
        raise ValueError(
            f"offset_free needs a window of at least two samples, not past={options.past}. Set "
            "past to the plant's lag plus one, or more."
        )


def warn_if_doubtful(options: Options) -> None:
    """Warn of options that are allowed together, but rarely meant."""
    if options.offset_free and options.R.matrix.any() and options.input_target is None:
        warn(
            "With offset_free, a non-zero R brings an offset back wherever the set point needs a "
            "non-zero input. Set R=0 and weight the moves with R_rate, or set "
            'input_target="steady".'
        )


def _common_size(*parts: Weight | Limits) -> int:
    sizes = {part.name: part.channels for part in parts if part.channels}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"These options are written for different numbers of channels: {sizes}.")
    return max(sizes.values(), default=1)
