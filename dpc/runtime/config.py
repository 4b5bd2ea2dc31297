"""The runner's configuration, read and checked whole before anything connects."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

import dpc
from dpc.common.toml_files import read_toml
from dpc.runtime.modbus import ModbusServer
from dpc.runtime.opcua import OpcUaServer
from dpc.runtime.section import Section, is_number
from dpc.runtime.tags import COUNTER_END, Kind, Link, Tag

Controller: TypeAlias = dpc.PredictiveController | dpc.ScheduledController
#: A setting is a fixed number, or is read from a tag in every cycle.
Setting: TypeAlias = float | Tag

#: Unless the file says otherwise, this many lost readings in a row are bridged.
USUAL_BRIDGE = 2
#: `bridge` and `coast` may be at most this many samples.
MOST_LOST_SAMPLES = 10**6
SENSOR_KEYS = "read", "valid", "max_rate", "frozen_after"
SET_POINT_KEYS = "set_point", "set_point_range"


class Server(Protocol):
    """Where the PLC is, and how its tags are written."""

    def tag(self, key: str, value: Any, kind: Kind, written: tuple[float, float] | None) -> Tag:
        """Return the tag that the configuration has under `key`; raise if it is malformed."""

    def link(self, tags: Sequence[Tag], may_write: bool) -> Link:
        """Return a link to these `tags` that is not open yet; raise if its library is missing."""


class Handover(NamedTuple):
    """The tags by which the PLC and the runner hand control over."""

    request: Tag
    active: Tag
    heartbeat: Tag
    plc_heartbeat: Tag | None


class Input(NamedTuple):
    """The tags of one commanded input."""

    write: Tag
    read_back: Tag
    remote: Tag | None
    limits: tuple[Setting, Setting] | None


class Sensor(NamedTuple):
    """The tag of a measured output or a disturbance, and what makes its reading a lost one."""

    name: str
    read: Tag
    valid: tuple[float, float]
    max_rate: float
    frozen_after: float


class Output(NamedTuple):
    """What the operator asks of one output."""

    set_point: Setting | None  # None for an output that is only kept within limits
    set_point_range: tuple[float, float]
    limits: tuple[Setting, Setting] | None


@dataclass(frozen=True, eq=False)
class Plant:
    """A checked configuration. Its lists are in the order of the controller's signals."""

    controller: Controller
    journal: Path
    bridge: int
    coast: int
    server: Server
    handover: Handover
    inputs: list[Input]
    outputs: list[Output]
    sensors: list[Sensor]  # of the measured outputs, and then of the disturbances
    tags: list[Tag]

    @classmethod
    def from_file(cls, path: Path) -> "Plant":
        """Read the configuration at `path`; raise DataError, naming the key, if it is wrong."""
        table = read_toml(path)
        try:
            return _read_plant(table, path)
        except dpc.DPCError as error:
            raise dpc.DataError(f"{path}: {error}") from None


class _TagReader:
    """Makes the tags of a configuration for one `server`, and keeps a list of them."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self.tags: list[Tag] = []

    def tag(
        self, section: Section, key: str, kind: Kind, written: tuple[float, float] | None = None
    ) -> Tag:
        """Return the tag under `key`, which must be there."""
        return self._new(section.key(key), section.value(key), kind, written)

    def optional(self, section: Section, key: str, kind: Kind) -> Tag | None:
        """Return the tag under `key`, which is only read; None if there is no such key."""
        return self.tag(section, key, kind) if key in section else None

    def setting(self, key: str, value: Any) -> Setting:
        """Return the `value` under `key` as a number, or else as a tag."""
        return float(value) if is_number(value) else self._new(key, value, Kind.NUMBER, None)

    def limits(self, section: Section, design: Sequence[float]) -> tuple[Setting, Setting] | None:
        """Return any operator's limits in `section`, for a signal with these by `design`."""
        if "limits" not in section:
            return None
        key, pair = section.key("limits"), section.value("limits")
        if not (isinstance(pair, list) and len(pair) == 2):
            raise section.refuse("limits", "[lower, upper], each a number or a tag")
        lower, upper = (self.setting(f"{key}[{k}]", side) for k, side in enumerate(pair))
        least = design[0] if isinstance(lower, Tag) else max(lower, design[0])
        most = design[1] if isinstance(upper, Tag) else min(upper, design[1])
        if least > most:
            raise dpc.DataError(
                f"{key} are crossed, or outside the controller's, {design[0]:g} to {design[1]:g}."
            )
        for side, built, name in (lower, design[0], "lower"), (upper, design[1], "upper"):
            if np.isinf(built) and side != built:
                raise dpc.DataError(
                    f"{key} has a {name} limit, and the controller was tuned without one. Write "
                    f"{built:g} there, or tune again with the widest such limit in y_bounds."
                )
        return lower, upper

    def _new(self, key: str, value: Any, kind: Kind, written: tuple[float, float] | None) -> Tag:
        """Make the tag that `value` describes, and add it to the list."""
        self.tags.append(self._server.tag(key, value, kind, written))
        return self.tags[-1]


def _read_plant(table: dict[str, Any], path: Path) -> Plant:
    """Return the configuration in `table`, which was read from the file at `path`."""
    tables = "modbus", "opcua", "handover", "inputs", "outputs", "disturbances"
    file = Section("", table, ("controller", "journal", "bridge", "coast", *tables))
    saved = file.file("controller", path.parent)
    journal = path.parent / file.text("journal")
    if journal.resolve() in (saved.resolve(), path.resolve()):
        raise file.refuse("journal", "a file of its own")
    controller = _runnable(dpc.load(saved))
    server = _server(file, path.parent)
    reader = _TagReader(server)
    handover = _handover(file, reader)
    inputs = _inputs(file, reader, controller)
    outputs, sensors = _outputs(file, reader, controller)
    if controller.layout.disturbances or "disturbances" in file:
        names = controller.layout.disturbance_names
        by_name = file.section("disturbances", names)
        sensors += [_sensor(name, by_name.section(name, SENSOR_KEYS), reader) for name in names]
    _require_own_addresses(reader.tags, inputs)
    return Plant(
        controller=controller,
        journal=journal,
        bridge=file.count("bridge", 0, MOST_LOST_SAMPLES) if "bridge" in file else USUAL_BRIDGE,
        coast=file.count("coast", 0, MOST_LOST_SAMPLES) if "coast" in file else 0,
        server=server,
        handover=handover,
        inputs=inputs,
        outputs=outputs,
        sensors=sensors,
        tags=reader.tags,
    )


def _runnable(saved: Any) -> Controller:
    """Return the `saved` controller; raise with the reason if the runner cannot take it."""
    if not isinstance(saved, dpc.PredictiveController | dpc.ScheduledController):
        raise dpc.DataError(
            f"controller names a {type(saved).__name__}, and the runner needs a predictive "
            "controller, as dpc tune saves it. A PID belongs in the PLC."
        )
    if saved.layout.dt is None:
        raise dpc.DataError(
            "The controller has no sample time, so its cycle is not known. Tune it again with "
            "--time or --dt."
        )
    if saved.layout.past is None:
        raise dpc.DataError(
            "The controller takes the plant's state, and a PLC gives readings. Build it with past."
        )
    if not np.isfinite(saved.limits("u_bounds")).all():
        raise dpc.DataError("The controller lacks a limit on an input. Give it finite u_bounds.")
    return saved


def _server(file: Section, folder: Path) -> Server:
    """Return the one server that `file` names."""
    if ("modbus" in file) == ("opcua" in file):
        raise dpc.DataError("Give either the table modbus or the table opcua.")
    if "modbus" in file:
        return ModbusServer.from_table(file.value("modbus"))
    return OpcUaServer.from_table(file.value("opcua"), folder)


def _handover(file: Section, reader: _TagReader) -> Handover:
    """Return the tags of the hand-over in `file`."""
    section = file.section("handover", Handover._fields)
    return Handover(
        request=reader.tag(section, "request", Kind.FLAG),
        active=reader.tag(section, "active", Kind.FLAG, (0, 1)),
        heartbeat=reader.tag(section, "heartbeat", Kind.COUNTER, (0, COUNTER_END - 1)),
        plc_heartbeat=reader.optional(section, "plc_heartbeat", Kind.COUNTER),
    )


def _inputs(file: Section, reader: _TagReader, controller: Controller) -> list[Input]:
    """Return the tags in `file` for each input that `controller` commands."""
    names = controller.layout.input_names
    by_name = file.section("inputs", names)
    inputs = []
    for name, (lower, upper) in zip(names, controller.limits("u_bounds").T.tolist(), strict=True):
        section = by_name.section(name, Input._fields)
        write = reader.tag(section, "write", Kind.NUMBER, (lower, upper))
        read_back = reader.tag(section, "read_back", Kind.NUMBER)
        remote = reader.optional(section, "remote", Kind.FLAG)
        inputs.append(Input(write, read_back, remote, reader.limits(section, (lower, upper))))
    return inputs


def _outputs(
    file: Section, reader: _TagReader, controller: Controller
) -> tuple[list[Output], list[Sensor]]:
    """Return what `file` asks of each output of `controller`, and the sensors of the measured."""
    layout = controller.layout
    by_name = file.section("outputs", layout.output_names)
    outputs, sensors = [], []
    for j, name in enumerate(layout.output_names):
        section = by_name.section(name, (*SENSOR_KEYS, *SET_POINT_KEYS, "limits"))
        if j in layout.measured:
            sensors.append(_sensor(name, section, reader))
        else:
            _refuse_keys(section, SENSOR_KEYS, "the controller takes no reading of this output")
        set_point, allowed = None, (-np.inf, np.inf)
        if j in layout.weighted:
            set_point, allowed = _set_point(section, reader)
        else:
            _refuse_keys(section, SET_POINT_KEYS, "the controller only keeps this output in limits")
        limits = reader.limits(section, controller.limits("y_bounds")[:, j].tolist())
        outputs.append(Output(set_point, allowed, limits))
    return outputs, sensors


def _set_point(section: Section, reader: _TagReader) -> tuple[Setting, tuple[float, float]]:
    """Return the set point in an output's `section`, and the range that it is clipped to."""
    has_own_range = "set_point_range" in section or "valid" not in section
    lower, upper = section.range("set_point_range" if has_own_range else "valid")
    if (
        "valid" in section
        and not section.range("valid")[0] <= lower < upper <= section.range("valid")[1]
    ):
        raise section.refuse("set_point_range", "within valid")
    set_point = reader.setting(section.key("set_point"), section.value("set_point"))
    if not (isinstance(set_point, Tag) or lower <= set_point <= upper):
        raise section.refuse("set_point", f"from {lower:g} to {upper:g}")
    return set_point, (lower, upper)


def _sensor(name: str, section: Section, reader: _TagReader) -> Sensor:
    """Return the sensor that `section` describes for the signal `name`."""
    return Sensor(
        name=name,
        read=reader.tag(section, "read", Kind.NUMBER),
        valid=section.range("valid"),
        max_rate=section.number("max_rate", np.inf, is_positive=True),
        frozen_after=section.number("frozen_after", np.inf, is_positive=True),
    )


def _refuse_keys(section: Section, keys: Sequence[str], reason: str) -> None:
    """Raise if `section` has one of the `keys`, which would have no effect for this `reason`."""
    for key in filter(section.__contains__, keys):
        raise dpc.DataError(f"{section.key(key)} has no effect, since {reason}. Leave it out.")


def _require_own_addresses(tags: list[Tag], inputs: list[Input]) -> None:
    """Raise if a tag that is written overlaps another, but for an input's own read-back."""
    allowed = [(x.write, x.read_back) for x in inputs if x.write.address == x.read_back.address]
    for written, other in permutations(tags, 2):
        if written.written and written.places & other.places and (written, other) not in allowed:
            raise dpc.DataError(
                f"{written.key} is written, and {other.key} has the same address or overlaps it. "
                "Give each an address of its own."
            )
