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
        self._schedule = schedule
        self._laws = tuple(laws)
        self._layout = layout
        self._terms = schedule.terms(layout)
        self._level = LevelReader(schedule, layout)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle: the schedule as plain values, and the law of each point."""
        return versioned(schedule=asdict(self._schedule), laws=self._laws)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuild the law from a pickled `state`; raise if a later release wrote it."""
        require_known_version(state)
        ScheduledLaw.__init__(self, Schedule(**state["schedule"]), state["laws"])

    def __len__(self) -> int:
        return sum(map(len, self._laws))

    def __repr__(self) -> str:
        return f"<ScheduledLaw: {len(self)} regions at {len(self._laws)} points of {self.by}>"

    def _sizes(self) -> Lines:
        """Return a row of the law's table for each operating point, with its number of regions."""
        pairs = zip(self.points, self._laws, strict=True)
        return [(f"At {self.by} = {point:.4g}", f"{len(law)} regions") for point, law in pairs]

    @property
    def by(self) -> str:
        """The name of the scheduling signal."""
        return self._schedule.by

    @property
    def points(self) -> Array:
        """The value of the scheduling signal at each operating point."""
        return np.array(self._schedule.points)

    @property
    def laws(self) -> tuple[PiecewiseAffineLaw, ...]:
        """The explicit law at each operating point."""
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
        if not np.isfinite(levels).all():
            raise self._schedule.not_finite_error(levels[~np.isfinite(levels)][0])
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
        """Return the smaller law that gives only the first input of the plan, u(0)."""
        return type(self)(self._schedule, [law.first_input() for law in self._laws])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the law to a file of data only. If that fails, an existing file is kept."""
        files.save(path, self._schedule, self._laws)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved law; raises `DataError` for a damaged, foreign or newer file."""
        return cls(*files.load(path))

    def plan(self, given: Arguments) -> Array:
        """Return the blended inputs for the `given` arguments as one vector, for a running loop."""
        return self._schedule.blended(self._level(given), lambda i: self._laws[i].plan(given))

    def _evaluator(self, target: Target, form: str, ranges: Any, progress: Progress) -> Evaluator:
        """Return the C code that evaluates each point's law in this `form`, and blends them."""
        if target.real.kind != "f":
            raise OptionError(
                'A scheduled law needs dtype="double" or "float": in integers the blend would add '
                "an error that is not proven. Export one of its laws in integers, or use float."
            )
        evaluators = [
            evaluator_of(table_of(law), self._layout, target, form, ranges, progress)
            for law in self._laws
        ]
        return scheduled(evaluators, self.by, self.points, self._terms)
