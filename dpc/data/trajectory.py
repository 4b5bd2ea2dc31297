"""One unbroken record of a plant's inputs and outputs."""

import copy
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, Indices, as_count, as_floats, as_positive, frozen
from dpc.common.names import as_names, numbered
from dpc.errors import DataError, OptionError


class Trajectory:
    """One unbroken record of inputs and outputs, sampled together at a constant rate.

    Parameters
    ----------
    u, y : array_like
        1-D for one channel, or 2-D with time on the longer axis. ``y[k]`` is measured at the
        sample from which ``u[k]`` is applied. Both are copied.
    dt : float, optional
        The sample time.
    input_names, output_names : sequence of str, optional
        By default ``u[0]``, … and ``y[0]``, ….
    set_points : array_like, optional
        Those of the controller that the record was taken under, one for each output, shaped like
        `y`. They show what moved the loop.

    Attributes
    ----------
    inputs : (m, samples) ndarray, read-only
    outputs : (p, samples) ndarray, read-only
    set_points : (p, samples) ndarray, read-only, or None

    Examples
    --------
    >>> import dpc
    >>> record = dpc.Trajectory([10, 12, 12, 9], [1.2, 1.3, 1.5, 1.6], dt=2)
    >>> record.window(2).tolist()
    [12.0, 9.0, 1.5, 1.6]
    """

    _set_points: Array | None = None  # also for records that were pickled without them

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        dt: float | None = None,
        input_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
        set_points: ArrayLike | None = None,
    ) -> None:
        """Check and copy the inputs `u` and the outputs `y`, with their sample time and names."""
        self._store(_as_signal_rows(u, "u"), _as_signal_rows(y, "y"), dt, input_names, output_names)
        if set_points is not None:
            self._store_set_points(_as_signal_rows(set_points, "set_points"))

    @classmethod
    def of_rows(
        cls,
        u: Array,
        y: Array,
        dt: float | None,
        *names: list[str] | None,
        set_points: Array | None = None,
    ) -> "Trajectory":
        """Return a record of `u` and `y` that are known to be (signals, time), without a copy.

        Unlike the constructor, it does not take the longer axis for time. `names` are the inputs'
        and then the outputs'.
        """
        record = cls.__new__(cls)
        record._store(u, y, dt, *names)
        if set_points is not None:
            record._store_set_points(set_points)
        return record

    def _store(
        self,
        u: Array,
        y: Array,
        dt: float | None,
        input_names: Iterable[str] | None,
        output_names: Iterable[str] | None,
    ) -> None:
        """Check `u` and `y`, each (signals, time), and keep them with `dt` and the names."""
        self._u = u
        self._y = y
        if self._u.shape[1] != self._y.shape[1]:
            raise DataError(
                f"u has {self._u.shape[1]} samples and y has {self._y.shape[1]}; they must have "
                "the same length. The longer axis of each is taken as time."
            )
        self._dt = None if dt is None else as_positive(dt, "dt")
        self._input_names = as_names(input_names, numbered("u", len(self._u)), "input_names")
        self._output_names = as_names(output_names, numbered("y", len(self._y)), "output_names")
        _require_finite(self._u, self._input_names)
        _require_finite(self._y, self._output_names)

    def _store_set_points(self, set_points: Array) -> None:
        """Check that `set_points`, (signals, time), go with the outputs, and keep them."""
        if set_points.shape != self._y.shape:
            outputs, samples = self._y.shape
            raise DataError(
                f"set_points has {len(set_points)} signals of {set_points.shape[1]} samples; it "
                f"needs one for each output, so {outputs} of {samples}."
            )
        _require_finite(set_points, tuple(f"The set point of {y}" for y in self._output_names))
        self._set_points = set_points

    @property
    def set_points(self) -> Array | None:
        """The old controller's set points, (p, samples), read-only; None if they are not known."""
        return None if self._set_points is None else frozen(self._set_points.view())

    inputs = property(
        lambda self: frozen(self._u.view()), doc="The recorded inputs, (m, samples), read-only."
    )
    outputs = property(
        lambda self: frozen(self._y.view()), doc="The recorded outputs, (p, samples), read-only."
    )
    dt = property(lambda self: self._dt, doc="The sample time, or None where it is not known.")
    input_names = property(lambda self: list(self._input_names), doc="The name of each input.")
    output_names = property(lambda self: list(self._output_names), doc="The name of each output.")

    def __len__(self) -> int:
        """Return the number of samples."""
        return self._u.shape[1]

    def __getitem__(self, samples: slice) -> "Trajectory":
        """Return the stretch of the record in the slice `samples`.

        A slice with a step keeps every step-th sample, and lengthens `dt` to match.
        """
        if not isinstance(samples, slice):
            raise TypeError("A Trajectory is sliced in time, as in record[100:200].")
        step = samples.indices(len(self))[2]
        if step < 0:
            raise OptionError("A Trajectory cannot run backwards; use a positive step.")
        return self._at_samples(samples, self._u[:, samples], step)

    def __repr__(self) -> str:
        """Return the record's length, sample time and signal names in one line."""
        return (
            f"<Trajectory: {len(self)} samples, dt={self._dt}, inputs {self.input_names}, "
            f"outputs {self.output_names}>"
        )

    def window(self, past: int) -> Array:
        """Return the window ξ at the record's end: its last `past` inputs, then as many outputs."""
        past = as_count(past, "past")
        if past > len(self):
            raise DataError(f"A window needs {past} samples, and the record has {len(self)}.")
        return np.concatenate([self._u[:, -past:].T.ravel(), self._y[:, -past:].T.ravel()])

    def resample(self, factor: int) -> "Trajectory":
        """Return the record at a rate `factor` times slower.

        Outputs and set points are taken at every `factor`-th sample, unfiltered, as a controller
        at that rate will see them. Inputs are their mean until the next such sample, which is
        exact where they were held that long.
        """
        factor = as_count(factor, "factor")
        if factor >= len(self):
            raise DataError(f"Resampling {len(self)} samples by {factor} would leave only one.")
        starts = np.arange(0, len(self), factor)
        first = self._u[:, starts]
        change = self._u - first.repeat(factor, axis=1)[:, : len(self)]
        mean_change = np.add.reduceat(change, starts, axis=1) / np.diff(starts, append=len(self))
        return self._at_samples(starts, first + mean_change, factor)

    def _at_samples(self, samples: slice | Indices, u: Array, step: int) -> "Trajectory":
        """Return the outputs and set points at `samples`, `step` apart, with the inputs `u`."""
        record = self.with_values(u, self._y[:, samples], step)
        if self._set_points is not None:
            record._set_points = self._set_points[:, samples]
        return record

    def labelled_as(self, other: "Trajectory", dt: float | None) -> "Trajectory":
        """Return the same samples with the signal names of `other` and the sample time `dt`."""
        record = other.with_values(self._u, self._y)
        record._dt = dt
        record._set_points = self._set_points
        return record

    def increments(self) -> "Trajectory":
        """Return the record of the changes from each sample to the next, one sample shorter."""
        return self.with_values(np.diff(self._u), np.diff(self._y))

    def with_values(self, u: Array, y: Array, step: int = 1) -> "Trajectory":
        """Return a record with the same names and the values `u` and `y`, each (signals, time).

        Its sample time is `step` times as long. The values are not checked. The set points are kept
        if the number of samples stays the same.
        """
        record = copy.copy(self)
        if y.shape != self._y.shape:
            record._set_points = None
        record._u = u
        record._y = y
        record._dt = None if self._dt is None else self._dt * step
        return record


def _as_signal_rows(value: ArrayLike, name: str) -> Array:
    """Return `value` as an array (signals, time), taking its longer axis for time.

    Raise, calling it `name`, unless it has one or two dimensions and some samples.
    """
    array = as_floats(value, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise DataError(
            f"{name} has shape {array.shape}; it must hold samples of one channel (1-D) or of "
            "several (2-D, with time on the longer axis)."
        )
    array = np.atleast_2d(array)
    return array.T if array.shape[0] > array.shape[1] else array


def _require_finite(values: Array, names: tuple[str, ...]) -> None:
    """Raise if `values`, (signals, time), hold NaN or infinity; name the first such sample.

    `names` are those of the signals.
    """
    if not np.isfinite(values).all():
        sample, channel = np.argwhere(~np.isfinite(values.T))[0]
        fault = "NaN" if np.isnan(values[channel, sample]) else "infinity"
        raise DataError(
            f"{names[channel]} holds {fault} at sample {sample}; every sample must be finite. Cut "
            "the record there and pass the pieces as a list, as read_csv and from_frame do."
        )


def signals_of(records: Iterable[Trajectory]) -> Array:
    """Return the inputs above the outputs as one array, with the `records` end to end."""
    return np.hstack([np.vstack([record.inputs, record.outputs]) for record in records])
