"""A controller's options: how one is declared, and how they are checked together."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import accumulate, chain
from typing import Any, Literal, get_args

import numpy as np

from dpc.common.arrays import Array, Flags, as_channels, as_count, as_positive, as_switch, as_vector
from dpc.common.display import Lines
from dpc.common.names import Chosen, as_chosen
from dpc.errors import DataError, OptionError
from dpc.formulation.option_checks import (
    Check,
    as_blocks,
    as_covariance,
    as_deviations,
    as_invertible,
    as_peak,
    as_prices,
    as_ranks,
    as_samples,
    as_share,
    as_soft_weights,
    as_target,
    as_terminal_set,
    one_of,
    optional,
)
from dpc.formulation.printing import as_source
from dpc.formulation.weights import Weight, as_weight, is_definite
from dpc.geometry.bounds import Limits, as_limits
from dpc.geometry.polyhedron import Polyhedron
from dpc.prediction.multi_step import Order

Scheme = Literal["mpc", "reduced", "deepc"]
Method = Literal["auto", "one_step", "multi_step", "process"]


def option(check: Check, default: Any = None, learning: bool = False, only: str = "") -> Any:
    """Declare an option. `learning` says that it changes what is learnt, and `only` whose it is."""
    return field(metadata={"check": check, "default": default, "learning": learning, "only": only})


@dataclass(frozen=True, eq=False)
class Options:
    """A controller's options, checked. `PredictiveController` says what each one means."""

    scheme: Scheme
    given: dict[str, Any]  # those that this scheme has, as the user wrote them
    horizon: int = option(as_count, learning=True)
    past: int | None = option(optional(as_count), learning=True)
    Q: Weight = option(as_weight, 1)
    R: Weight = option(as_weight, 0)
    R_rate: Weight = option(as_weight, 0)
    u_bounds: Limits = option(as_limits)
    y_bounds: Limits = option(as_limits)
    du_bounds: Limits = option(as_limits)
    soft_outputs: Array | None = option(optional(as_soft_weights))
    control_horizon: int | tuple[int, ...] | None = option(optional(as_blocks))
    offset_free: bool = option(as_switch, False, learning=True)
    affine: bool = option(as_switch, False, learning=True)
    order: Order = option(one_of(None, "auto", other=as_count), learning=True)
    feedthrough: bool | None = option(optional(as_switch), learning=True)
    estimator: Method = option(one_of(*get_args(Method)), "auto", learning=True)
    process_noise: Weight | None = option(optional(as_covariance), learning=True)
    measurement_noise: Weight | None = option(optional(as_covariance), learning=True)
    disturbances: Chosen = option(as_chosen, (), learning=True)
    unmeasured: Chosen = option(as_chosen, (), learning=True)
    input_target: Array | Literal["steady"] | None = option(one_of(None, "steady", other=as_target))
    terminal_cost: Weight | Literal["lqr"] | None = option(one_of(None, "lqr", other=as_weight))
    terminal_set: Literal["lqr", "steady"] | Polyhedron | None = option(as_terminal_set)
    y_bounds_at: tuple[tuple[int, ...], ...] | None = option(optional(as_samples))
    current_output: bool = option(as_switch, False, learning=True)
    max_sensitivity: float | None = option(optional(as_peak))
    input_noise: Array | None = option(optional(as_deviations))
    steady_target: bool = option(as_switch, False)
    priorities: Array | None = option(optional(as_ranks))
    prices: Array | None = option(optional(as_prices))
    price_weight: float = option(as_positive, 1)
    gain_error: float = option(as_share, 0)
    input_travel: Array | None = option(optional(as_deviations))
    Phi: Array | None = option(optional(as_invertible), only="reduced")
    lambda_g: float = option(partial(as_positive, or_zero=True), 0, only="deepc")
    lambda_proj: float = option(partial(as_positive, or_zero=True), 0, only="deepc")
    lambda_y: float | None = option(optional(as_positive), only="deepc")
    lambda_1: float = option(partial(as_positive, or_zero=True), 0, only="deepc")

    @classmethod
    def from_arguments(cls, scheme: Scheme, given: dict[str, Any]) -> "Options":
        """Return the checked options of a `scheme`: those `given`, and defaults for the others.

        It raises ValueError or TypeError if no plant could suit them.
        """
        defaults = {
            name: DEFAULTS[name]
            for name, declaration in _DECLARED.items()
            if declaration["only"] in ("", scheme)
        }
        others = {name: default for name, default in DEFAULTS.items() if name not in defaults}
        checked = _check_each(others | defaults | _require_declared(given, defaults))
        return _require_consistent(cls(scheme, defaults | copy.deepcopy(given), **checked))

    def changed(self, given: dict[str, Any]) -> "Options":
        """Return the checked options with those `given` in place of the present ones."""
        checked = _check_each(_require_declared(given, self.given))
        return _require_consistent(
            replace(self, given=self.given | copy.deepcopy(given), **checked)
        )

    @property
    def of_learning(self) -> dict[str, Any]:
        """The given options that change what is learnt from a record or a model."""
        return {name: value for name, value in self.given.items() if _DECLARED[name]["learning"]}

    @property
    def settings(self) -> Lines:
        """The name and the Python source of each option that differs from its default."""
        written = ((name, as_source(value)) for name, value in self.given.items())
        return [(name, source) for name, source in written if source != as_source(DEFAULTS[name])]

    @property
    def moves(self) -> Sequence[int]:
        """The samples at which the input may change."""
        if isinstance(self.control_horizon, tuple):
            return [0, *accumulate(self.control_horizon[:-1])]
        return range(self.control_horizon or self.horizon)

    def bounded_samples(self, p: int) -> Flags:
        """Return a flag for each sample and each of the `p` outputs at which `y_bounds` hold."""
        each = self.y_bounds_at or (range(self.horizon),)
        if len(each) not in (1, p):
            raise DataError(f"y_bounds_at has {len(each)} lists, and there are {p} outputs.")
        flags = [np.isin(np.arange(self.horizon), samples) for samples in each]
        return np.broadcast_to(np.transpose(flags), (self.horizon, p))

    def ranks(self, p: int) -> Array:
        """Return the priority of each of the `p` outputs; all are 1 where none were given."""
        ranks = np.ones(p) if self.priorities is None else self.priorities
        return as_vector(ranks, p, "priorities", "a rank for each output")

    def unit_prices(self, m: int) -> Array:
        """Return the price of each of the `m` inputs; zero where there are none."""
        return as_channels(0 if self.prices is None else np.squeeze(self.prices), m, "prices")

    @property
    def has_target(self) -> bool:
        """Whether the plan aims at the best steady state within the bounds."""
        return self.steady_target or self.priorities is not None

    @property
    def has_steady_input(self) -> bool:
        """Whether R pulls towards the input at rest."""
        return self.has_target or isinstance(self.input_target, str)

    @property
    def needs_steady_state(self) -> bool:
        """Whether any part of the problem measures from the set point's steady state."""
        return bool(self.terminal_cost or self.terminal_set) or self.has_steady_input

    @property
    def direct_term(self) -> bool | None:
        """Whether u(k) acts on y(k); None where the data decide."""
        return False if self.current_output else self.feedthrough

    @property
    def uses_model(self) -> bool:
        """Whether a controller that works on the record itself needs its model too."""
        return self.needs_steady_state or self.current_output

    @property
    def noises(self) -> list[Weight]:
        """The covariances that are given."""
        return [
            noise for noise in (self.process_noise, self.measurement_noise) if noise is not None
        ]

    @property
    def uses_kalman_filter(self) -> bool:
        """Whether the state comes from a Kalman filter."""
        return bool(self.noises) and self.max_sensitivity is None

    @property
    def has_rate_terms(self) -> bool:
        """Whether the problem depends on the last input."""
        rate_bounds = self.du_bounds.polyhedron(self.du_bounds.channels or 1)
        return bool(self.R_rate.matrix.any()) or len(rate_bounds.b) > 0


_DECLARED = {declared.name: declared.metadata for declared in fields(Options) if declared.metadata}
DEFAULTS = {name: declaration["default"] for name, declaration in _DECLARED.items()}


def _require_declared(given: dict[str, Any], declared: dict[str, Any]) -> dict[str, Any]:
    """Return the options `given`; raise if one of them is not among the `declared`."""
    unknown = given.keys() - declared.keys()
    if unknown:
        raise TypeError(f"This controller has no option {min(unknown)!r}.")
    return given


def _check_each(given: dict[str, Any]) -> dict[str, Any]:
    """Return each option in `given` as its declared check converts it."""
    return {name: _DECLARED[name]["check"](value, name) for name, value in given.items()}


def _require_consistent(options: Options) -> Options:
    """Return `options`; raise if any of them contradict each other."""
    for check in (_check_scheme, _check_samples, _check_together, _check_design):
        check(options)
    return options


def _check_scheme(options: Options) -> None:
    """Raise if `options` ask for something that their kind of controller lacks."""
    if options.scheme != "mpc":
        as_count(options.past, "past")
    if options.scheme == "deepc" and options.estimator in ("one_step", "process"):
        raise OptionError(
            f"DeePCController combines recorded columns, so it has no "
            f'estimator="{options.estimator}"; '
            "use ReducedDPCController or MPCController."
        )
    if options.scheme == "deepc" and options.max_sensitivity is not None:
        raise OptionError(
            "max_sensitivity designs an estimate of the state, and DeePCController has none. "
            "Use ReducedDPCController or MPCController."
        )


def _check_samples(options: Options) -> None:
    """Raise if `y_bounds_at` or `control_horizon` in `options` do not fit the horizon."""
    horizon = options.horizon
    samples = options.y_bounds_at and sorted({*chain(*options.y_bounds_at)})
    if samples is not None and (not samples or min(samples) < 0 or max(samples) >= horizon):
        raise OptionError(
            f"y_bounds_at is {list(samples)}; it must hold one or more samples of the horizon, "
            f"from 0 to {horizon - 1}."
        )
    if samples is not None and not options.y_bounds.is_given:
        raise OptionError(
            "y_bounds_at says where y_bounds hold; give those too, or leave it unset."
        )
    blocks = options.control_horizon or 0
    if (length := sum(blocks) if isinstance(blocks, tuple) else blocks) > horizon:
        raise OptionError(
            f"control_horizon covers {length} samples, which exceeds horizon={horizon}."
        )


def _check_together(options: Options) -> None:
    """Raise if two of the `options` exclude each other, or one lacks another that it needs."""
    if options.estimator == "process" and (options.order is not None or options.feedthrough):
        raise OptionError(
            'estimator="process" chooses its time constants, and has no direct term. Drop '
            "order and feedthrough."
        )
    if options.current_output and options.past is None:
        raise OptionError(
            "current_output adds y(k) to a window, and with past=None the present state is given "
            "already. Set past, or drop current_output."
        )
    if options.current_output and options.feedthrough:
        raise OptionError(
            "current_output lets u(k) answer y(k), so u(k) cannot act on y(k) through a direct "
            "term as well. Drop it or feedthrough=True."
        )
    if options.noises and options.past is None:
        raise OptionError(
            f"{options.noises[0].name} shapes the estimate of the state from a window, and with "
            "past=None the state is given. Set past, or leave the noise out."
        )
    if options.noises and not any(noise.matrix.any() for noise in options.noises):
        raise OptionError(
            "The covariances are all zero; leave them unset for a plant without noise."
        )
    m = _common_size(options.R, options.R_rate, options.u_bounds, options.du_bounds)
    _common_size(options.Q, options.y_bounds)
    if not is_definite(options.R.full(m) + options.R_rate.full(m)):
        raise OptionError(
            "R or R_rate must be positive definite, or the optimum is not unique. Give every "
            "input a positive weight, such as R=0.01."
        )
    blocks = options.control_horizon or options.horizon
    held = (len(blocks) if isinstance(blocks, tuple) else blocks) < options.horizon
    if held and (options.du_bounds.polyhedron(m).b < 0).any():
        raise OptionError(
            "du_bounds exclude zero, so the input cannot be held after control_horizon. Drop "
            "one of the two."
        )
    if options.input_target is not None and not (options.R.matrix.any() or options.has_target):
        raise OptionError(
            "input_target is what R pulls towards, and R is zero; give R, or steady_target=True if "
            "an input is spare, or drop it."
        )
    target = options.input_target
    if isinstance(target, np.ndarray) and np.isnan(target).any() and not options.has_target:
        raise OptionError("input_target must be finite; NaN needs steady_target=True.")
    if options.prices is None and options.price_weight != 1:
        raise OptionError("price_weight scales prices; give those too, or leave it unset.")
    if options.offset_free and options.unmeasured:
        raise OptionError(
            "offset_free takes each output's offset from its sensor, and unmeasured outputs have "
            "none. Drop one of the two."
        )
    if options.offset_free and isinstance(options.terminal_cost, Weight):
        raise OptionError(
            "A terminal matrix weighs x(horizon), and offset_free knows only the changes of x. Use "
            'terminal_cost="lqr".'
        )
    if options.offset_free and isinstance(options.terminal_set, Polyhedron):
        raise OptionError(
            "A terminal polyhedron holds x(horizon), and offset_free knows only the changes of x. "
            'Use terminal_set="lqr" or "steady".'
        )
    if options.terminal_set == "steady" and (options.past or 0) >= options.horizon:
        raise OptionError(
            f'terminal_set="steady" pins the last past={options.past} samples of the plan, so '
            f"horizon={options.horizon} leaves none free. Lengthen the horizon."
        )
    if options.offset_free and (options.past or 0) < 2:
        raise OptionError(
            f"offset_free needs a window of at least two samples, not past={options.past}. Set "
            "past to the plant's observability index plus one, or more."
        )


def _check_design(options: Options) -> None:
    """Raise if `options` do not suit the design for `max_sensitivity`, or need it and lack it."""
    if options.max_sensitivity is None:
        if options.input_noise is not None:
            raise OptionError("input_noise limits the design for max_sensitivity; set that too.")
        if options.input_travel is not None:
            raise OptionError("input_travel limits the design for max_sensitivity; set that too.")
        if options.gain_error:
            raise OptionError("gain_error guards the design for max_sensitivity; set that too.")
    elif not options.offset_free:
        raise OptionError("max_sensitivity designs how a load is estimated; set offset_free=True.")
    elif options.process_noise is not None or options.estimator == "multi_step":
        raise OptionError(
            "max_sensitivity designs the estimate for a load and a one-step model, and so takes "
            'neither process_noise nor estimator="multi_step".'
        )


def doubts(options: Options) -> Iterator[str]:
    """Yield a message on each combination of `options` that is allowed, but rarely meant."""
    pulls_to_zero = options.input_target is None and not options.has_target
    if options.offset_free and options.R.matrix.any() and pulls_to_zero:
        yield (
            "With offset_free, a non-zero R brings an offset back wherever the set point needs a "
            "non-zero input. Set R=0 and weight the moves with R_rate, or set "
            'input_target="steady".'
        )
    if options.soft_outputs is not None and not options.y_bounds.is_given:
        yield "soft_outputs has no effect without y_bounds. Give those too, or leave it unset."


def _common_size(*parts: Weight | Limits) -> int:
    """Return the number of channels that the `parts` are written for; raise if they disagree."""
    sizes = {part.name: part.channels for part in parts if part.channels}
    if len(set(sizes.values())) > 1:
        raise OptionError(f"These options are written for different numbers of channels: {sizes}.")
    return max(sizes.values(), default=1)
