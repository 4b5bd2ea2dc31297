"""One unbroken record of a plant's inputs and outputs."""

import copy
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_count, as_floats, as_positive, frozen
from dpc.common.names import as_names, numbered
from dpc.errors import DataError, OptionError


class Trajectory:
    """Inputs and outputs sampled together at a constant rate.

    Parameters
    ----------
    u, y : array_like
        1-D for one channel, or 2-D with time on the longer axis. ``y[k]`` is measured at the
        sample from which ``u[k]`` is applied. Both are copied.
    dt : float, optional
        The sample time.
    input_names, output_names : sequence of str, optional
        By default ``u[0]``, … and ``y[0]``, ….

    Attributes
    ----------
    inputs : (m, samples) ndarray, read-only
    outputs : (p, samples) ndarray, read-only

    Examples
    --------
    >>> import dpc
    >>> record = dpc.Trajectory([10, 12, 12, 9], [1.2, 1.3, 1.5, 1.6], dt=2)
    >>> record.window(2).tolist()
    [12.0, 9.0, 1.5, 1.6]
    """

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        dt: float | None = None,
        input_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
    ) -> None:
        self._take(_signals(u, "u"), _signals(y, "y"), dt, input_names, output_names)

    @classmethod
    def of_rows(
        cls, u: Array, y: Array, dt: float | None, *names: list[str] | None
    ) -> "Trajectory":
        """From arrays known to be (signals, time), however few samples they hold."""
        record = cls.__new__(cls)
        record._take(u, y, dt, *names)
        return record

    def _take(
        self,
        u: Array,
        y: Array,
        dt: float | None,
        input_names: Iterable[str] | None,
        output_names: Iterable[str] | None,
    ) -> None:
        self._u, self._y = u, y
        if self._u.shape[1] != self._y.shape[1]:
            raise DataError(
                f"u has {self._u.shape[1]} samples and y has {self._y.shape[1]}; they must have "
                "the same length. The longer axis of each is taken as time."
            )
        self._dt = None if dt is None else as_positive(dt, "dt")
        self._input_names = as_names(input_names, numbered("u", len(self._u)), "input_names")
        self._output_names = as_names(output_names, numbered("y", len(self._y)), "output_names")
        for values, names in ((self._u, self._input_names), (self._y, self._output_names)):
            _require_finite(values, names)

    inputs = property(lambda self: frozen(self._u.view()), doc="(m, samples), read-only.")
    outputs = property(lambda self: frozen(self._y.view()), doc="(p, samples), read-only.")
    dt = property(lambda self: self._dt, doc="The sample time, or None.")
    input_names = property(lambda self: list(self._input_names), doc="One name per input.")
    output_names = property(lambda self: list(self._output_names), doc="One name per output.")

    def __len__(self) -> int:
        return self._u.shape[1]

    def __getitem__(self, samples: slice) -> "Trajectory":
        """A stretch of the record; a step keeps every step-th sample and lengthens `dt`."""
        if not isinstance(samples, slice):
            raise TypeError("A Trajectory is sliced in time, as in record[100:200].")
        step = samples.indices(len(self))[2]
        if step < 0:
            raise OptionError("A Trajectory cannot run backwards; use a positive step.")
        return self.with_values(self._u[:, samples], self._y[:, samples], step)

    def __repr__(self) -> str:
        return (
            f"<Trajectory: {len(self)} samples, dt={self._dt}, inputs {self.input_names}, "
            f"outputs {self.output_names}>"
        )

    def window(self, past: int) -> Array:
        """The ξ at the record's end: its last `past` inputs, then its last `past` outputs."""
        past = as_count(past, "past")
        if past > len(self):
            raise DataError(f"A window needs {past} samples, and the record has {len(self)}.")
        return np.concatenate([self._u[:, -past:].T.ravel(), self._y[:, -past:].T.ravel()])

    def resample(self, factor: int) -> "Trajectory":
        """The record at a rate `factor` times slower.

        Outputs are taken at every `factor`-th sample, unfiltered, as a controller at that
        rate will see them. Inputs are their mean until the next such sample, which is exact
        where they were held that long.
        """
        factor = as_count(factor, "factor")
        if factor >= len(self):
            raise DataError(f"Resampling {len(self)} samples by {factor} would leave only one.")
        starts = np.arange(0, len(self), factor)
        first = self._u[:, starts]
        change = self._u - first.repeat(factor, axis=1)[:, : len(self)]
        mean_change = np.add.reduceat(change, starts, axis=1) / np.diff(starts, append=len(self))
        return self.with_values(first + mean_change, self._y[:, starts], factor)

    def labelled_as(self, other: "Trajectory", dt: float | None) -> "Trajectory":
        """The same samples with the names of `other` and the sample time `dt`."""
        record = other.with_values(self._u, self._y)
        record._dt = dt
        return record

    def increments(self) -> "Trajectory":
        """The record of the changes from each sample to the next."""
        return self.with_values(np.diff(self._u), np.diff(self._y))

    def with_values(self, u: Array, y: Array, step: int = 1) -> "Trajectory":
        """The same signals with other (signals, time) values, `step` times as far apart."""
        record = copy.copy(self)
        record._u, record._y = u, y
        record._dt = None if self._dt is None else self._dt * step
        return record


def _signals(value: ArrayLike, name: str) -> Array:
    array = as_floats(value, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise DataError(
            f"{name} has shape {array.shape}; it must hold samples of one channel (1-D) or of "
            "several (2-D, with time on the longer axis)."
        )
    array = np.atleast_2d(array)
    return array.T if array.shape[0] > array.shape[1] else array


def _require_finite(values: Array, names: tuple[str, ...]) -> None:
    if not np.isfinite(values).all():
        sample, channel = np.argwhere(~np.isfinite(values.T))[0]
        found = "NaN" if np.isnan(values[channel, sample]) else "infinity"
        raise DataError(
            f"{names[channel]} holds {found} at sample {sample}; every sample must be finite. Cut "
            "the record there and pass the pieces as a list, as read_csv and from_frame do."
        )


def signals_of(records: Iterable[Trajectory]) -> Array:
    """The inputs above the outputs, with the records end to end."""
    return np.hstack([np.vstack([x.inputs, x.outputs]) for x in records])
