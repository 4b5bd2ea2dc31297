"""A controller's options: how one is declared, and how they are checked together."""

from collections.abc import Iterable, Sequence
from dataclasses import MISSING, Field, field
from itertools import accumulate
from types import SimpleNamespace
from typing import Any

from dpc.errors import OptionError, warn
from dpc.formulation.option_checks import Check
from dpc.formulation.weights import Weight, is_definite
from dpc.geometry.bounds import Limits


def option(check: Check, default: Any = MISSING, *, learning: bool = False) -> Any:
    """Declare a field of a controller; `learning` says that it changes what `fit` learns."""
    return field(default=default, metadata={"check": check, "learning": learning})


class Options(SimpleNamespace):
    """Each option under its name, as its check returned it."""

    def changed(self, declared: Iterable[Field[Any]], given: dict[str, Any]) -> "Options":
        """With the `given` ones; ValueError or TypeError if no plant could make them right."""
        new = {
            x.name: x.metadata["check"](given[x.name], x.name) for x in declared if x.name in given
        }
        options = Options(**vars(self) | new)
        _check_samples(options)
        _check_together(options)
        _check_design(options)
        return options

    @property
    def moves(self) -> Sequence[int]:
        """The samples at which the input may change."""
        if isinstance(self.control_horizon, tuple):
            return [0, *accumulate(self.control_horizon[:-1])]
        return range(self.control_horizon or self.horizon)

    @property
    def bounded_samples(self) -> Sequence[int]:
        """The samples at which `y_bounds` hold."""
        return self.y_bounds_at or range(self.horizon)

    @property
    def needs_steady_state(self) -> bool:
        """Whether any part of the problem measures from the set point's steady state."""
        return bool(self.terminal_cost or self.terminal_set) or isinstance(self.input_target, str)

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
        return [x for x in (self.process_noise, self.measurement_noise) if x is not None]

    @property
    def filters(self) -> bool:
        """Whether the state comes from a Kalman filter."""
        return bool(self.noises) and self.max_sensitivity is None

    @property
    def has_rate_terms(self) -> bool:
        """Whether the problem depends on the last input."""
        rate_bounds = self.du_bounds.polyhedron(self.du_bounds.channels or 1)
        return bool(self.R_rate.matrix.any()) or len(rate_bounds.b) > 0


def _check_samples(options: Options) -> None:
    samples, horizon = options.y_bounds_at, options.horizon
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
    if options.input_target is not None and not options.R.matrix.any():
        raise OptionError(
            "input_target is what R pulls towards, and R is zero; give R, or drop it."
        )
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
    if options.offset_free and (options.past or 0) < 2:
        raise OptionError(
            f"offset_free needs a window of at least two samples, not past={options.past}. Set "
            "past to the plant's lag plus one, or more."
        )


def _check_design(options: Options) -> None:
    if options.max_sensitivity is None:
        if options.input_noise is not None:
            raise OptionError("input_noise limits the design for max_sensitivity; set that too.")
    elif not options.offset_free:
        raise OptionError("max_sensitivity designs how a load is estimated; set offset_free=True.")
    elif options.process_noise is not None or options.estimator == "multi_step":
        raise OptionError(
            "max_sensitivity designs the estimate for a load and a one-step model, and so takes "
            'neither process_noise nor estimator="multi_step".'
        )


def warn_if_doubtful(options: Options) -> None:
    """Warn of options that are allowed together, but rarely meant."""
    if options.offset_free and options.R.matrix.any() and options.input_target is None:
        warn(
            "With offset_free, a non-zero R brings an offset back wherever the set point needs a "
            "non-zero input. Set R=0 and weight the moves with R_rate, or set "
            'input_target="steady".'
        )
    if options.soft_outputs is not None and not options.y_bounds.is_given:
        warn("soft_outputs has no effect without y_bounds. Give those too, or leave it unset.")


def _common_size(*parts: Weight | Limits) -> int:
    sizes = {part.name: part.channels for part in parts if part.channels}
    if len(set(sizes.values())) > 1:
        raise OptionError(f"These options are written for different numbers of channels: {sizes}.")
    return max(sizes.values(), default=1)
