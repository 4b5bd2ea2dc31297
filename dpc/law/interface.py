"""What any law does: run in a loop, and become C."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Literal

import control
from numpy.typing import ArrayLike

from dpc.common.arrays import Array
from dpc.common.display import Lines, as_html
from dpc.common.progress import Progress
from dpc.errors import DataError
from dpc.firmware.target import Target
from dpc.firmware.writing import CExport, Evaluator, write_c
from dpc.law import lattice
from dpc.layout import BOUNDS, FIXED_BOUNDS, Arguments, Layout, Signal, Source
from dpc.loop.block import control_block
from dpc.loop.starting import first_memory
from dpc.loop.stepping import Fallback, Stepper


class Law(ABC):
    """The methods that a plain law and a scheduled one share."""

    _layout: Layout | None

    @abstractmethod
    def plan(self, given: Arguments) -> Array:
        """Return the stacked inputs, as a loop asks for them."""

    @abstractmethod
    def _evaluator(self, target: Target, form: str, ranges: Any, progress: Progress) -> Evaluator:
        """Return the law's part of the C code, in this `form` and for this `target`."""

    @abstractmethod
    def _sizes(self) -> Lines:
        """Return labelled lines that give the law's sizes, for a person to read."""

    def _repr_html_(self) -> str:
        """Return the law's signals and sizes as an HTML table, for notebooks."""
        signals = self._layout.described() if self._layout else []
        return as_html(type(self).__name__, [*signals, *self._sizes()])

    @property
    def layout(self) -> Layout | None:
        """Signal names, sample time and the order of the parameter; None for a bare QP's law."""
        return self._layout

    def to_c(
        self,
        directory: str | os.PathLike[str],
        name: str,
        dtype: Literal["double", "float", "int16"] = "double",
        form: Literal["regions", "lattice"] = "regions",
        ranges: tuple[ArrayLike, ArrayLike] | None = None,
        *,
        time_limit: float | None = lattice.TIME_LIMIT,
        progress: bool | None = None,
        adjustable: Iterable[str] = (),
        preview: bool = False,
        bridge: int = 0,
    ) -> CExport:
        """Write the law as ``name.h`` and ``name.c``, in C99 with no heap and no library calls.

        Parameters
        ----------
        directory : path
            Created if need be.
        name : str
            A C identifier, which prefixes every public symbol.
        dtype : {"double", "float", "int16"}
            "int16" uses no floating point, and has a proven `CExport.error_bound`. It needs the
            lattice form and `ranges`.
        form : {"regions", "lattice"}
            The lattice is the same function as a maximum of minima. For `first_input` it is far
            smaller, and takes the same time at every parameter.
        ranges : (lower, upper), optional
            For "int16": the values that each entry of the whole parameter can take.
        time_limit, progress
            For finding the lattice, as in `ParametricQP.explicit`.
        adjustable, preview
            Refused: they are for the export of a controller.
        bridge : int
            As in `RecedingHorizon`.

        Raises
        ------
        LimitError
            If the lattice is too large, or passes `time_limit`.
        DataError
            If the law is too steep for 16 bits over `ranges`.
        """
        if adjustable:
            raise DataError(FIXED_BOUNDS.format("bounds"))
        if preview:
            raise DataError(
                "A law takes the present set point, and no preview. Export the controller itself "
                "with to_c(reference=True, preview=True)."
            )
        target = Target.checked(directory, name, dtype, bridge, self._layout)
        watch = Progress("Proving the lattice", "%", time_limit, progress)
        return write_c(target, self._layout, self._evaluator(target, form, ranges, watch))

    def to_iosystem(
        self,
        reference: bool | None = None,
        *,
        window: ArrayLike | None = None,
        initial_input: ArrayLike | None = None,
        fallback: Fallback = None,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        name: str | None = None,
        dt: float | None = None,
        bridge: int = 0,
    ) -> control.NonlinearIOSystem:
        """Return the law as a python-control system; see `PredictiveController.to_iosystem`.

        It has inputs ``r[i]`` exactly if the law was computed with ``reference_bounds``.
        """
        stepper = Stepper(self, fallback, bridge)
        start = first_memory(stepper, window, initial_input)
        has_set_point = bool(stepper.layout.places(Signal.REFERENCE))
        if reference is False and has_set_point:
            raise DataError("This law has the set point as a parameter; pass reference=True.")
        reference = has_set_point if reference is None else reference
        return control_block(stepper, start, reference, inputs, outputs, name, dt)

    @property
    def takes_any_window(self) -> bool:
        """Whether any window is answered, which it is, since a law projects it."""
        return True

    def present_bounds(self, given: Arguments) -> dict[Signal, Array]:
        """Return no bounds, since a law takes none; raise if `given` has some, or is wrong."""
        for name in (*BOUNDS, Signal.PRICES, "manual"):
            if given.get(name) is not None:
                raise DataError(FIXED_BOUNDS.format(name))
        for part in self._layout.declared if self._layout else ():
            if part.source is Source.SETTING and (value := given.get(part.name)) is not None:
                if not part.entries:
                    raise DataError(part.unwanted)
                if len(part.fill(value)) > 1:
                    raise no_preview(part.name)
        return {}


def no_preview(name: str) -> DataError:
    """Return the error for a value for each sample, given to a law."""
    return DataError(
        f"A law takes the present {name}, one value per channel, and no forecast and no preview. "
        "The controller itself takes those."
    )
