"""OPC UA: the table ``opcua`` of a configuration, and its tags."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import dpc
from dpc.runtime.section import Section
from dpc.runtime.tags import Kind, Link, Tag

#: A user's name for the server comes from this variable of the environment.
USER_VARIABLE = "DPC_OPCUA_USER"
#: Its password comes from this one.
PASSWORD_VARIABLE = "DPC_OPCUA_PASSWORD"


class Certificates(NamedTuple):
    """The files with which a connection is signed and encrypted, under their keys."""

    certificate: Path
    key: Path
    server_certificate: Path


@dataclass(frozen=True)
class OpcUaServer:
    """The table ``opcua`` of a configuration, and any login from the environment."""

    url: str
    namespace: str
    certificates: Certificates | None  # None only where the file says security = "none"
    user: str = ""
    password: str = field(default="", repr=False)

    @classmethod
    def from_table(cls, table: Any, folder: Path) -> "OpcUaServer":
        """Check the `table`, whose files are named relative to `folder`."""
        url = table.get("url") if isinstance(table, dict) else None
        if "@" in str(url) or (url and table.keys() & {"user", "username", "password"}):
            raise dpc.DataError(
                f"A login does not belong in this file. Set {USER_VARIABLE} and "
                f"{PASSWORD_VARIABLE} in the environment."
            )
        section = Section("opcua", table, ("url", "namespace", "security", *Certificates._fields))
        if not _has_host_and_port(section.text("url")):
            raise section.refuse("url", "opc.tcp://host:port")
        user, password = (os.environ.get(name, "") for name in (USER_VARIABLE, PASSWORD_VARIABLE))
        if bool(user) != bool(password):
            raise dpc.DataError(f"Set both {USER_VARIABLE} and {PASSWORD_VARIABLE}, or neither.")
        certificates = _certificates(section, folder)
        return cls(section.text("url"), section.text("namespace"), certificates, user, password)

    def tag(self, key: str, value: Any, kind: Kind, written: tuple[float, float] | None) -> Tag:
        """Return the tag that the configuration has under `key`; raise if it is malformed."""
        pattern = r"s=.+|i=(0|[1-9]\d{0,8})|g=[0-9A-Fa-f]{8}(-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}"
        if not (isinstance(value, str) and re.fullmatch(pattern, value)):
            raise dpc.DataError(
                f'{key} must be the identifier of a node in the namespace, such as "s=TIC1.PV" or '
                f'"i=12", and is {value!r}.'
            )
        identifier = value.lower() if value.startswith("g=") else value
        return Tag(key, kind, identifier, frozenset([identifier]), written)

    def link(self, tags: Sequence[Tag], may_write: bool) -> Link:
        """Return a link to these `tags` that is not open yet; raise if asyncua is missing."""
        if find_spec("asyncua") is None:
            raise dpc.DataError(
                'OPC UA needs the extra "opcua". In the folder of dpc, run: pip install ".[opcua]"'
            )
        from dpc.runtime.opcua_link import OpcUaLink

        return OpcUaLink(self, tags, may_write)


def _has_host_and_port(url: str) -> bool:
    """Say whether `url` is that of an OPC UA server, with nothing left to a default."""
    try:
        parts = urlsplit(url)
        return bool(parts.scheme == "opc.tcp" and parts.hostname and parts.port)
    except ValueError:
        return False


def _certificates(section: Section, folder: Path) -> Certificates | None:
    """Return the files that `section` names; None if it asks for no security."""
    named = [key for key in Certificates._fields if key in section]
    if "security" in section:
        section.text("security", ["none"])
        if named:
            raise dpc.DataError(f'With security = "none", {section.key(named[0])} has no effect.')
        return None
    if not named:
        raise dpc.DataError(
            "opcua needs certificate, key and server_certificate, to sign and encrypt. To do "
            'without, write security = "none".'
        )
    return Certificates(*(section.file(key, folder) for key in Certificates._fields))
