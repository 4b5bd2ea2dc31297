"""The explicit law of a scheduled controller."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array
from dpc.common.display import Lines
from dpc.common.pickling import require_known_version, versioned
from dpc.common.progress import Progress
from dpc.errors import OptionError
from dpc.firmware.schedule import scheduled
from dpc.firmware.target import Target
from dpc.firmware.writing import Evaluator
from dpc.geometry.bounds import BoundsLike
from dpc.law.c_export import evaluator_of
from dpc.law.interface import Law
from dpc.law.law import PiecewiseAffineLaw, table_of
from dpc.law.parameters import whole_parameters
from dpc.layout import Arguments, Layout
from dpc.scheduling import files
from dpc.scheduling.schedule import LevelReader, Schedule


class ScheduledLaw(Law):
    """A `PiecewiseAffineLaw` at each operating point, blended as `ScheduledController` blends.

    It comes from ``explicit()`` of such a controller, or from `load`. Its call, `first_input`,
    `save`, `to_c` and `to_iosystem` are those of a plain law. `len` counts all points' regions.

    Examples
    --------
    >>> import control, dpc
    >>> models = {1: control.tf(0.1, [1, -0.9], 1), 5: control.tf(0.4, [1, -0.9], 1)}
    >>> plain = dpc.MPCController(3, 2, R_rate=1, u_bounds=(0, 10), offset_free=True)
    >>> controller = dpc.ScheduledController(plain, by="y[0]").fit(models)
    >>> law = controller.explicit(reference_bounds=(0, 6)).first_input()
    >>> law([2, 2, 3, 3], reference=3).round(2)  # at rest on the set point
    array([2.])
    """

    _layout: Layout

    def __init__(self, schedule: Schedule, laws: Sequence[PiecewiseAffineLaw]) -> None:
        layout = laws[len(laws) // 2].layout
        assert layout is not None
        self._schedule, self._laws, self._layout = schedule, tuple(laws), layout
        self._terms, self._level = schedule.terms(layout), LevelReader(schedule, layout)

    def __getstate__(self) -> dict[str, Any]:
        return versioned(schedule=asdict(self._schedule), laws=self._laws)

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_version(state)
        ScheduledLaw.__init__(self, Schedule(**state["schedule"]), state["laws"])

    def __len__(self) -> int:
        return sum(map(len, self._laws))

    def __repr__(self) -> str:
        return f"<ScheduledLaw: {len(self)} regions at {len(self._laws)} points of {self.by}>"

    def _sizes(self) -> Lines:
        at_points = zip(self.points, self._laws, strict=True)
        return [(f"At {self.by} = {x:.4g}", f"{len(law)} regions") for x, law in at_points]

    @property
    def by(self) -> str:
        """The name of the scheduling signal."""
        return self._schedule.by

    @property
    def points(self) -> Array:
        """Its value at each operating point."""
        return np.array(self._schedule.points)

    @property
    def laws(self) -> tuple[PiecewiseAffineLaw, ...]:
        """The law at each point."""
        return self._laws

    def __call__(
        self,
        xi: ArrayLike,
        reference: ArrayLike | None = None,
        outside: Literal["raise", "nan"] = "raise",
        last_input: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        output: ArrayLike | None = None,
        u_bounds: BoundsLike = None,
        du_bounds: BoundsLike = None,
        y_bounds: BoundsLike = None,
    ) -> Array:
        """Evaluate the law at one point or a batch; see `PiecewiseAffineLaw`."""
        self.present_bounds({"u_bounds": u_bounds, "du_bounds": du_bounds, "y_bounds": y_bounds})
        given = {
            "xi": xi,
            "reference": reference,
            "last_input": last_input,
            "disturbance": disturbance,
            "output": output,
        }
        thetas, single = whole_parameters(self._layout, len(self._layout.entries), given)
        levels = thetas[:, list(self._terms)] @ list(self._terms.values())
        for level in levels[~np.isfinite(levels)][:1]:
            raise self._schedule.not_finite(level)
        if single:
            return self._schedule.blended(
                levels[0], lambda i: self._laws[i](thetas[0], None, outside)
            )
        width = self._layout.steps * self._layout.inputs
        results = self._schedule.blended_rows(
            levels, lambda i, rows: self._laws[i](thetas[rows], None, outside), width
        )
        return results.clip(*table_of(self._laws[0]).limits)

    def first_input(self) -> Self:
        """The law of u(0) alone."""
        return type(self)(self._schedule, [x.first_input() for x in self._laws])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the law to a file of data only. If that fails, an existing file is kept."""
        files.save(path, self._schedule, self._laws)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved law; raises `DataError` for a damaged, foreign or newer file."""
        return cls(*files.load(path))

    def plan(self, given: Arguments) -> Array:
        """The stacked inputs, as a loop asks for them."""
        return self._schedule.blended(self._level(given), lambda i: self._laws[i].plan(given))

    def _evaluator(self, target: Target, form: str, ranges: Any, progress: Progress) -> Evaluator:
        if target.real.kind != "f":
            raise OptionError(
                'A scheduled law needs dtype="double" or "float": in integers the blend would add '
                "an error that is not proven. Export one of its laws in integers, or use float."
            )
        given = self._layout, target, form, ranges, progress
        evaluators = [evaluator_of(table_of(x), *given) for x in self._laws]
        return scheduled(evaluators, self.by, self.points, self._terms)
