"""A link over OPC UA, through asyncua, whose event loop runs in a thread of its own.

A client stays dead after a lost connection. So a new one is made in the background, and checks the
tags again. Until it is ready, every request fails at once.
"""

import asyncio
import concurrent.futures
import contextlib
import logging
import math
import socket
import threading
from collections.abc import Coroutine, Sequence
from typing import Any, NamedTuple

import numpy as np
from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

import dpc
from dpc.runtime.tags import Kind, LinkError, Tag, Write, raw_value, require_room

#: Connecting, with the check of the tags, may take this many seconds.
OPENING_SECONDS = 10.0
#: Ending a connection may take this many.
CLOSING_SECONDS = 0.5
#: After a failure to connect, the next try waits for this many.
RETRY_SECONDS = 0.5
#: A connection is given up after this many requests in a row had no answer in time.
MOST_TIMEOUTS = 3
#: The server ends a session after this many milliseconds without a request, as of a killed runner.
SESSION_MILLISECONDS = 60_000
#: These are the types that a tag may have, by their names in OPC UA.
TYPES = {
    **{
        "Boolean": "bool",
        "Float": "float32",
        "Double": "float64",
        "SByte": "int8",
        "Byte": "uint8",
    },
    **{name: name.lower() for name in ("Int16", "Int32", "Int64", "UInt16", "UInt32", "UInt64")},
}
#: Each kind of tag takes types of these kinds, by NumPy's letters.
SUITING_TYPES = {Kind.FLAG: "biu", Kind.COUNTER: "iu", Kind.NUMBER: "fiu"}


class _Node(NamedTuple):
    """A tag as the server has it."""

    identifier: ua.NodeId
    variant_type: ua.VariantType


class _Session(NamedTuple):
    """A connected client, and its checked tags."""

    client: Client
    nodes: dict[Tag, _Node]


class OpcUaLink:
    """A `Link` to the `server` that an `OpcUaServer` describes."""

    def __init__(self, server: Any, tags: Sequence[Tag], may_write: bool) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # the runner says what failed
        self._server = server
        self._tags = tags
        self._may_write = may_write
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda loop, context: None)
        self._session: _Session | None = None
        self._why_no_session = "there is no connection"
        self._timeouts = 0
        self._reconnecting: concurrent.futures.Future | None = None
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def open(self) -> None:
        """Connect, and check every tag."""
        self._session = asyncio.run_coroutine_threadsafe(self._connect(), self._loop).result()

    def read(self, timeout: float) -> dict[Tag, float]:
        """Return each tag's value, or NaN where its quality is not good."""
        session = self._require_session()
        identifiers = [node.identifier for node in session.nodes.values()]
        request = session.client.uaclient.read_attributes(identifiers, ua.AttributeIds.Value)
        replies = self._ask(request, timeout)
        return dict(zip(session.nodes, map(_number_in, replies), strict=False))

    def write(self, writes: Sequence[Write], timeout: float) -> None:
        """Make the `writes` in turn, and raise LinkError at the first that fails."""
        if refused := self._ask(_write_in_turn(self._require_session(), writes), timeout):
            raise LinkError(refused)

    def close(self) -> None:
        """End the connection, and the thread."""
        if self._reconnecting is not None:
            self._reconnecting.cancel()
        if self._session is not None:
            asyncio.run_coroutine_threadsafe(_disconnect(self._session.client), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)

    def _require_session(self) -> _Session:
        """Return the present session; raise LinkError while there is none."""
        if (session := self._session) is None:
            raise LinkError(self._why_no_session)
        return session

    def _ask(self, request: Coroutine[Any, Any, Any], timeout: float) -> Any:
        """Return the result of `request`; raise LinkError if it fails, or has none in time."""
        future = asyncio.run_coroutine_threadsafe(request, self._loop)
        try:
            result = future.result(max(timeout, 0))
        except TimeoutError:
            future.cancel()
            self._timeouts += 1
            if self._timeouts >= MOST_TIMEOUTS:
                self._start_afresh()
            raise LinkError("the server did not answer in time") from None
        except Exception:  # asyncua raises many kinds
            self._start_afresh()
            raise LinkError("there is no connection") from None
        self._timeouts = 0
        return result

    def _start_afresh(self) -> None:
        """Give the present session up, and begin to make another in the background."""
        session, self._session = self._require_session(), None
        self._timeouts = 0
        self._why_no_session = "there is no connection"
        self._reconnecting = asyncio.run_coroutine_threadsafe(self._reconnect(session), self._loop)

    async def _reconnect(self, old: _Session) -> None:
        """End the `old` session, and try until there is a new one."""
        await _disconnect(old.client)
        while self._session is None:
            try:
                self._session = await self._connect()
            except LinkError as error:
                self._why_no_session = str(error)
                await asyncio.sleep(RETRY_SECONDS)

    async def _connect(self) -> _Session:
        """Return a new session whose tags are checked; raise LinkError with the reason."""
        server = self._server
        client = Client(server.url, timeout=OPENING_SECONDS)
        client.session_timeout = SESSION_MILLISECONDS
        if server.user:
            client.set_user(server.user)
            client.set_password(server.password)
        if server.certificates is not None:
            await _secure(client, *server.certificates)
        try:
            async with asyncio.timeout(OPENING_SECONDS):
                await client.connect()
                return _Session(client, await self._checked_nodes(client))
        except Exception as error:
            await _disconnect(client)
            raise LinkError(_why_not_connected(error, server)) from None

    async def _checked_nodes(self, client: Client) -> dict[Tag, _Node]:
        """Look each tag up; raise DataError if one is missing, or cannot serve."""
        namespaces = await client.get_namespace_array()
        if self._server.namespace not in namespaces:
            raise dpc.DataError(f"opcua.namespace must be one of the server's, {namespaces}.")
        index = namespaces.index(self._server.namespace)
        return {tag: await _checked_node(client, index, tag, self._may_write) for tag in self._tags}


async def _secure(client: Client, certificate: Any, key: Any, server_certificate: Any) -> None:
    """Make `client` sign and encrypt, and talk only to the owner of `server_certificate`."""
    try:
        policy = security_policies.SecurityPolicyBasic256Sha256
        await client.set_security(
            policy, str(certificate), str(key), server_certificate=str(server_certificate)
        )
        extensions = (await uacrypto.load_certificate(str(certificate))).extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (OSError, ValueError, TypeError, IndexError, x509.ExtensionNotFound):
        raise LinkError(
            "opcua.certificate, key or server_certificate cannot be used. Each must be PEM or DER, "
            "as its name ends; the key must have no password, and the certificate must have a URI."
        ) from None


async def _checked_node(client: Client, namespace: int, tag: Tag, may_write: bool) -> _Node:
    """Return the node of `tag`; raise DataError unless it is there, and suits its use."""
    text = str(tag.address)
    if text.startswith("s="):  # its name may hold any character, so it is not parsed
        node = client.get_node(ua.NodeId(ua.String(text[2:]), ua.Int16(namespace)))
    else:
        node = client.get_node(f"ns={namespace};{text}")
    try:
        variant_type = await node.read_data_type_as_variant_type()
        is_array = await node.read_value_rank() >= 0
        is_writable = ua.AccessLevel.CurrentWrite in await node.get_user_access_level()
    except (ua.UaStatusCodeError, ValueError):
        raise dpc.DataError(
            f"{tag.key} is {tag.address}, and the server has no such variable."
        ) from None
    dtype = np.dtype(TYPES.get(variant_type.name, object))
    if is_array or dtype.kind not in SUITING_TYPES[tag.kind]:
        held = "an array" if is_array else f"of the type {variant_type.name}"
        raise dpc.DataError(f"{tag.key} must hold {tag.kind.value}, and {tag.address} is {held}.")
    if tag.written and may_write and not is_writable:
        raise dpc.DataError(f"{tag.key} is written, and the server lets this user only read it.")
    require_room(tag, dtype)
    return _Node(node.nodeid, variant_type)


def _why_not_connected(error: Exception, server: Any) -> str:
    """Return a sentence on why connecting to `server` raised this `error`."""
    if isinstance(error, dpc.DataError):
        return str(error)
    if isinstance(error, ConnectionRefusedError | socket.gaierror):
        return f"No OPC UA server answers at {server.url}."
    cause = type(error).__name__  # its text could quote the login
    if "User" in cause or "Identity" in cause:
        return f"{server.url} refuses the login ({cause}). Check the user and the password."
    if server.certificates is None:
        return f"{server.url} refuses the connection ({cause}). It may need security, or a login."
    return (
        f"{server.url} gives no secure connection ({cause}). Check that it trusts "
        "opcua.certificate and offers Basic256Sha256, and that opcua.server_certificate is its own."
    )


async def _write_in_turn(session: _Session, writes: Sequence[Write]) -> str:
    """Make the `writes`, one to a request since a batch is not atomic; name the first refusal."""
    for write in writes:
        identifier, variant_type = session.nodes[write.tag]
        dtype = np.dtype(TYPES[variant_type.name])
        value = bool(write.value) if dtype.kind == "b" else raw_value(write, dtype).item()
        # Servers refuse another type than the tag's own, and some refuse a timestamp.
        data = ua.DataValue(ua.Variant(value, variant_type))
        (status,) = await session.client.uaclient.write_attributes(
            [identifier], [data], ua.AttributeIds.Value
        )
        if not _is_good(status):
            return f"the server refused to write {write.tag.key} ({status.name})"
    return ""


def _number_in(reply: ua.DataValue) -> float:
    """Return the number in a `reply`; NaN if it has none, or its quality is bad or uncertain."""
    value = reply.Value.Value if reply.Value is not None else None
    is_good = reply.StatusCode is None or _is_good(reply.StatusCode)
    return float(value) if is_good and isinstance(value, int | float) else math.nan


def _is_good(status: ua.StatusCode) -> bool:
    """Say whether the severity of `status`, which is its two highest bits, is good."""
    return status.value >> 30 == 0


async def _disconnect(client: Client) -> None:
    """End the connection of `client`, politely if the server still answers."""
    with contextlib.suppress(Exception):
        await asyncio.wait_for(client.disconnect(), CLOSING_SECONDS)
    with contextlib.suppress(Exception):
        client.disconnect_socket()
