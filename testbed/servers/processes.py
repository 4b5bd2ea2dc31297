"""The two servers as processes, each with the same tags and the same commands."""

import datetime
import json
import os
import shutil
import socket
import subprocess
import threading
from functools import cache
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

HERE = Path(__file__).parent
NODE = os.environ.get("DPC_NODE", "node")
#: Each tag's kind of Modbus address, that address, and its type in OPC UA.
TAGS = {
    "request": ("coil", 0, "Boolean"),
    "active": ("coil", 1, "Boolean"),
    "hot.remote": ("coil", 2, "Boolean"),
    "cold.remote": ("coil", 3, "Boolean"),
    "hot.write": ("float", 0, "Float"),
    "cold.write": ("float", 2, "Double"),
    "hot": ("float", 4, "Float"),
    "cold": ("float", 6, "Float"),
    "hot.most": ("float", 8, "Float"),
    "temperature": ("float", 10, "Float"),
    "flow": ("float", 12, "Double"),
    "temperature.wanted": ("float", 14, "Float"),
    "supply": ("holding", 16, "Int16"),
    "heartbeat": ("holding", 20, "UInt16"),
    "plc_heartbeat": ("holding", 21, "Int32"),
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return taken.getsockname()[1]


class Server:
    """A server's process. `on_write` is called with the name and value of each write that lands."""

    def __init__(self, folder):
        self.folder, self.port, self.on_write = Path(folder), free_port(), lambda name, value: None
        self.process = None
        self._lock = threading.Lock()

    def start(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        process = subprocess.Popen(self.command(), **pipes)
        assert "ready\n" in process.stdout, "the server did not start"
        self.process = process
        threading.Thread(target=self._listen, args=[process], daemon=True).start()

    def stop(self):
        with self._lock:
            process, self.process = self.process, None
        if process:
            process.kill()
            process.wait()

    def send(self, line):
        with self._lock:
            if self.process:
                self.process.stdin.write(f"{line}\n")

    def _listen(self, process):
        for line in process.stdout:
            if len(words := line.split()) == 3 and (name := self.written_tag(*words[:2])):
                self.on_write(name, float(words[2]))


class LibModbus(Server):
    word_order = "low_first"

    @staticmethod
    def is_installed():
        return bool(shutil.which("gcc")) and Path("/usr/include/modbus/modbus.h").exists()

    def command(self):
        program = self.folder / "modbus_server"
        if not program.exists():
            source = ["-I/usr/include/modbus", HERE / "modbus.c", "-lmodbus"]
            subprocess.run(["gcc", "-O1", *source, "-o", program], check=True)
        return [program, str(self.port), str(int(self.word_order == "low_first"))]

    def table(self):
        place = f'host = "127.0.0.1"\nport = {self.port}\nunit = 1'
        return f'[modbus]\n{place}\nword_order = "{self.word_order}"'

    @staticmethod
    def tag(name):
        kind, address, _ = TAGS[name]
        if kind == "coil":
            return f"{{ coil = {address} }}"
        return f'{{ holding = {address}, type = "{"float32" if kind == "float" else "int16"}" }}'

    def set(self, name, value):
        self.send(f"{TAGS[name][0]} {TAGS[name][1]} {value}")

    def spoil(self, name, quality):
        self.send(f"bad {TAGS[name][1]} {quality}")

    @staticmethod
    def written_tag(kind, address):
        return next(name for name, tag in TAGS.items() if tag[:2] == (kind, int(address)))


class NodeOpcUa(Server):
    is_secure, password, read_only = False, "", ()

    @staticmethod
    @cache
    def is_installed():
        command = [NODE, "-e", "require.resolve('node-opcua')"]
        return (
            bool(shutil.which(NODE)) and not subprocess.run(command, capture_output=True).returncode
        )

    def command(self):
        if not (self.folder / "plc.pem").exists():
            write_certificate(self.folder, "plc")
            write_certificate(self.folder, "runner")
        types = {name: tag[2] for name, tag in TAGS.items()} | {"note": "String"}
        settings = {"port": self.port, "folder": str(self.folder), "types": types}
        settings |= {
            "secure": self.is_secure,
            "password": self.password,
            "readOnly": self.read_only,
        }
        return [NODE, HERE / "opcua.js", json.dumps(settings)]

    def table(self):
        security = 'security = "none"'
        if self.is_secure:
            security = (
                'certificate = "runner.der"\nkey = "runner.pem"\nserver_certificate = "plc.der"'
            )
        return (
            f'[opcua]\nurl = "opc.tcp://127.0.0.1:{self.port}"\nnamespace = "urn:plant"\n{security}'
        )

    @staticmethod
    def tag(name):
        return f'"s={name}"'

    def set(self, name, value):
        self.send(f"set {name} {value}")

    def spoil(self, name, quality):
        self.send(f"bad {name} {quality}")

    @staticmethod
    def written_tag(word, name):
        return word == "write" and name


def write_certificate(folder, name):
    """A key and a self-signed certificate, as OPC UA wants them."""
    key = rsa.generate_private_key(65537, 2048)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    names = x509.SubjectAlternativeName([x509.UniformResourceIdentifier(f"urn:{name}")])
    uses = x509.KeyUsage(True, True, True, True, False, True, False, False, False)
    builder = x509.CertificateBuilder(
        subject, subject, key.public_key(), x509.random_serial_number()
    )
    builder = builder.not_valid_before(now - day).not_valid_after(now + 365 * day)
    certificate = (
        builder.add_extension(names, False).add_extension(uses, True).sign(key, hashes.SHA256())
    )
    pem, der = serialization.Encoding.PEM, serialization.Encoding.DER
    (folder / f"{name}.der").write_bytes(certificate.public_bytes(der))
    (folder / f"{name}.crt.pem").write_bytes(certificate.public_bytes(pem))
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (folder / f"{name}.pem").write_bytes(private)
