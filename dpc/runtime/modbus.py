"""Modbus TCP, through pymodbus."""

import logging
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import dpc
from dpc.runtime.section import Section
from dpc.runtime.tags import Kind, LinkError, Tag, Write, raw_value, require_room

#: These areas hold bits.
BIT_AREAS = "coil", "discrete"
#: These hold registers of 16 bits.
REGISTER_AREAS = "holding", "input"
#: A client can write to these areas only.
WRITABLE_AREAS = "coil", "holding"
#: A value in one or two registers has one of these types.
TYPES = "int16", "uint16", "int32", "float32"
#: The first connection, and the check of the tags, may take this many seconds.
OPENING_SECONDS = 5.0


class Address(NamedTuple):
    """Where a value lies, and how it is coded: it is `offset` + `scale` × the raw number."""

    area: str
    first: int
    dtype: np.dtype = np.dtype(bool)
    scale: float = 1.0
    offset: float = 0.0

    @property
    def size(self) -> int:
        """The number of bits or registers that the value takes."""
        return max(self.dtype.itemsize // 2, 1)


@dataclass(frozen=True)
class ModbusServer:
    """The table ``modbus`` of a configuration."""

    host: str
    port: int
    unit: int
    is_high_first: bool

    @classmethod
    def from_table(cls, table: Any) -> "ModbusServer":
        """Check the `table`, none of whose keys has a default."""
        section = Section("modbus", table, ("host", "port", "unit", "word_order"))
        word_order = section.text("word_order", ("high_first", "low_first"))
        port, unit = section.count("port", 1, 65535), section.count("unit", 0, 255)
        return cls(section.text("host"), port, unit, word_order == "high_first")

    def tag(self, key: str, value: Any, kind: Kind, written: tuple[float, float] | None) -> Tag:
        """Return the tag that the configuration has under `key`; raise if it is malformed."""
        areas = (*BIT_AREAS, *REGISTER_AREAS)
        section = Section(key, value, (*areas, "type", "scale", "offset"))
        named = list(filter(section.__contains__, areas))
        if len(named) != 1:
            raise dpc.DataError(f"{key} must have exactly one of the keys {', '.join(areas)}.")
        if written and named[0] not in WRITABLE_AREAS:
            raise dpc.DataError(f"{key} is written, so it must be a coil or a holding register.")
        address = _address(section, named[0], kind)
        places = frozenset((address.area, address.first + k) for k in range(address.size))
        tag = Tag(key, kind, address, places, written)
        require_room(tag, address.dtype, address.scale, address.offset)
        return tag

    def link(self, tags: Sequence[Tag], may_write: bool) -> "ModbusLink":
        """Return a link to these `tags` that is not open yet; raise if pymodbus is missing."""
        return ModbusLink(self, tags)


def _address(section: Section, area: str, kind: Kind) -> Address:
    """Return the address in a tag's `section`; raise unless its type suits this `kind` of value."""
    coding = [key for key in ("type", "scale", "offset") if key in section]
    if area in BIT_AREAS:
        if kind is not Kind.FLAG:
            raise dpc.DataError(f"{section.name} holds {kind.value}, so it must be a register.")
        if coding:
            raise dpc.DataError(f"{section.name} is a bit, and so takes no {coding[0]}.")
        return Address(area, section.count(area, 0, 65535))
    dtype = np.dtype(section.text("type", TYPES))
    if kind is not Kind.NUMBER and (dtype.kind == "f" or coding != ["type"]):
        raise dpc.DataError(
            f"{section.name} holds {kind.value}, so its type must be an integer, with no scale and "
            "no offset."
        )
    scale = section.number("scale", 1.0)
    if scale == 0:
        raise section.refuse("scale", "other than zero")
    first = section.count(area, 0, 65536 - dtype.itemsize // 2)
    return Address(area, first, dtype, scale, section.number("offset", 0.0))


class ModbusLink:
    """A `Link` over Modbus TCP. It makes one request for each tag."""

    def __init__(self, server: ModbusServer, tags: Sequence[Tag]) -> None:
        try:
            from pymodbus.client import ModbusTcpClient
        except ImportError:
            raise dpc.DataError(
                'Modbus needs the extra "modbus". In dpc\'s folder, run: pip install ".[modbus]"'
            ) from None
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)  # the runner says what failed
        self._server = server
        self._tags = tags
        # A request that is sent again could land twice, or far too late.
        self._client = ModbusTcpClient(server.host, port=server.port, retries=0)

    def open(self) -> None:
        """Connect, and read every tag once."""
        server = self._server
        deadline = time.monotonic() + OPENING_SECONDS
        try:
            # Looking a name up has no time limit, so it is done once, here.
            places = socket.getaddrinfo(server.host, server.port, type=socket.SOCK_STREAM)
            self._client.comm_params.host = str(min(places)[4][0])  # IPv4 first
            refused = [tag for tag in self._tags if self._read(tag, deadline) is None]
        except (OSError, UnicodeError, LinkError) as error:
            raise LinkError(
                f"No Modbus server answers at {server.host}:{server.port}: {error}."
            ) from None
        if refused:
            raise LinkError(
                f"The server refuses to read {refused[0].key}. Check the unit, and that its "
                "address counts from 0."
            )

    def read(self, timeout: float) -> dict[Tag, float]:
        """Return each tag's value, or NaN where the server refuses it."""
        deadline = time.monotonic() + timeout
        values = {tag: self._read(tag, deadline) for tag in self._tags}
        return {tag: np.nan if value is None else value for tag, value in values.items()}

    def write(self, writes: Sequence[Write], timeout: float) -> None:
        """Make the `writes` in turn, and raise LinkError at the first that fails."""
        deadline = time.monotonic() + timeout
        for write in writes:
            address: Any = write.tag.address
            if address.area == "coil":
                reply = self._ask(
                    deadline, self._client.write_coil, address.first, bool(write.value)
                )
            else:
                raw = raw_value(write, address.dtype, address.scale, address.offset)
                words = np.array([raw], address.dtype.newbyteorder(">")).view(">u2").tolist()
                reply = self._ask(
                    deadline, self._client.write_registers, address.first, self._in_order(words)
                )
            if reply.isError():  # pymodbus returns such a reply, and does not raise
                raise LinkError(f"the server refused to write {write.tag.key}")

    def close(self) -> None:
        """End the connection."""
        self._client.close()

    def _read(self, tag: Tag, deadline: float) -> float | None:
        """Return the value of one `tag`; None if the server refuses it."""
        address: Any = tag.address
        readers = {
            "coil": self._client.read_coils,
            "discrete": self._client.read_discrete_inputs,
            "holding": self._client.read_holding_registers,
            "input": self._client.read_input_registers,
        }
        reply = self._ask(deadline, readers[address.area], address.first, count=address.size)
        if reply.isError():
            return None
        if address.area in BIT_AREAS:
            return float(reply.bits[0]) if reply.bits else None
        if len(reply.registers) != address.size:
            return None
        words = np.array(self._in_order(reply.registers), ">u2")
        return address.offset + address.scale * words.view(address.dtype.newbyteorder(">")).item()

    def _in_order(self, words: list[int]) -> list[int]:
        """Turn `words` from the server's order into the high word first, or back."""
        return words if self._server.is_high_first else words[::-1]

    def _ask(
        self, deadline: float, request: Callable[..., Any], *arguments: Any, **options: Any
    ) -> Any:
        """Make one `request` that ends by the `deadline`, connecting first if need be."""
        try:
            self._allow_until(deadline)
            if not self._client.connect():
                raise LinkError("there is no connection")
            self._allow_until(deadline)
            return request(*arguments, device_id=self._server.unit, **options)
        except LinkError:
            raise
        except Exception:  # pymodbus raises many kinds
            self._client.close()  # a late reply must not pass for that of the next request
            raise LinkError("the server did not answer in time") from None

    def _allow_until(self, deadline: float) -> None:
        """Let the client wait until the `deadline`; raise LinkError if that has passed."""
        left = deadline - time.monotonic()
        if left <= 0:
            raise LinkError("the server did not answer in time")
        self._client.comm_params.timeout_connect = left
