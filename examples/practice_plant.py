"""An oven and its PLC to practise on, served over Modbus TCP on this computer alone.

It is the oven of oven.csv, with the tags of plant.toml. `Plc.scan` is the program that a real PLC
needs beside the runner. A simulated operator asks for control, and changes the set point.
"""

import argparse
import collections
import contextlib
import itertools
import math
import random
import socketserver
import struct
import threading
import time

SCAN = 0.1  # seconds between the PLC's scans
WATCHDOG = 5.0  # seconds without a heartbeat, after which the PLC takes control back
GAIN, INTEGRAL_TIME = 0.5, 30.0  # of the PLC's own PI
REQUEST, ACTIVE, REMOTE = 0, 1, 2  # coils
WRITE, READ_BACK, UPPER_LIMIT, READING, SET_POINT = 0, 2, 4, 10, 12  # holding registers
HEARTBEAT, PLC_HEARTBEAT = 20, 21


class Oven:
    """It rests at 105 °C with its heater at 30 %, and has lags of 20 s and 6 s after 6 s."""

    def __init__(self):
        self.on_the_way = collections.deque([30.0] * round(6 / SCAN))
        self.element = self.temperature = 105.0

    def step(self, heater):
        self.on_the_way.append(heater)
        self.element += (60 + 1.5 * self.on_the_way.popleft() - self.element) * SCAN / 6
        self.temperature += (self.element - self.temperature) * SCAN / 20
        return self.temperature + random.gauss(0, 0.05)


class Plc:
    """The PLC's memory, and its program."""

    def __init__(self):
        self.lock = threading.Lock()
        self.coils = [False, False, True]
        self.registers = bytearray(2 * 22)
        self.has_client = False
        self.heater = self.integral = 30.0
        self.last_heartbeat, self.silence = 0, 0.0
        self.in_charge = "the PLC's PI"
        self.put(UPPER_LIMIT, ">f", 100)
        self.put(SET_POINT, ">f", 105)

    def get(self, register, form):
        return struct.unpack_from(form, self.registers, 2 * register)[0]

    def put(self, register, form, value):
        struct.pack_into(form, self.registers, 2 * register, value)

    def scan(self, reading):
        # The watchdog: a runner that is active must keep counting.
        heartbeat = self.get(HEARTBEAT, ">H")
        is_alive = heartbeat != self.last_heartbeat or not self.coils[ACTIVE]
        self.silence = 0.0 if is_alive else self.silence + SCAN
        self.last_heartbeat = heartbeat
        if self.silence > WATCHDOG:
            self.coils[ACTIVE] = self.coils[REQUEST] = False
            print("PLC: the heartbeat has stopped, so the watchdog takes control back")

        error = self.get(SET_POINT, ">f") - reading
        wanted = self.get(WRITE, ">f")
        is_asked_for = self.coils[REQUEST] and self.coils[REMOTE]
        follows_runner = is_asked_for and self.coils[ACTIVE] and math.isfinite(wanted)
        if not follows_runner:
            wanted = self.integral + GAIN * error * (1 + SCAN / INTEGRAL_TIME)
        self.heater = min(max(wanted, 0), self.get(UPPER_LIMIT, ">f"))

        # Whichever is not in charge tracks the heater, so that neither hand-over makes a bump.
        self.integral = self.heater - GAIN * error
        if not follows_runner:
            self.put(WRITE, ">f", self.heater)
        self.put(READ_BACK, ">f", self.heater)
        self.put(READING, ">h", round(100 * reading))
        self.put(PLC_HEARTBEAT, ">H", (self.get(PLC_HEARTBEAT, ">H") + 1) % 65536)
        self.in_charge = "the runner" if follows_runner else "the PLC's PI"


def operator(plc):
    """Act as an operator would, and yield the seconds to wait after each step."""
    while not plc.has_client:
        yield 1
    yield 15
    for set_point in itertools.cycle([115, 105]):
        while plc.in_charge != "the runner":
            plc.coils[REQUEST] = False
            yield 20
            print("Operator: asks for control")
            plc.coils[REQUEST] = True
            yield 5
        yield 25
        print(f"Operator: changes the set point to {set_point}")
        plc.put(SET_POINT, ">f", set_point)
        yield 60


class ModbusHandler(socketserver.StreamRequestHandler):
    """Answers the four requests that the runner makes of plant.toml's tags."""

    def handle(self):
        plc = self.server.plc
        plc.has_client = True
        with contextlib.suppress(ConnectionError):
            while len(header := self.rfile.read(7)) == 7:
                number, _, length, unit = struct.unpack(">HHHB", header)
                request = self.rfile.read(length - 1)
                with plc.lock:
                    reply = self.reply(plc, request)
                self.wfile.write(struct.pack(">HHHB", number, 0, len(reply) + 1, unit) + reply)

    def reply(self, plc, request):
        function, first, count = struct.unpack_from(">BHH", request)
        words = slice(2 * first, 2 * (first + count))
        is_coil, is_register = first < len(plc.coils), words.stop <= len(plc.registers)
        if function == 1 and is_coil and count == 1:
            return bytes([1, 1, plc.coils[first]])
        if function == 3 and is_register:
            return bytes([3, 2 * count]) + plc.registers[words]
        if function == 5 and is_coil:
            plc.coils[first] = bool(count)
            return request
        if function == 16 and is_register and len(request) == 6 + 2 * count:
            plc.registers[words] = request[6:]
            return request[:5]
        return bytes([function | 0x80, 2])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=5020)
    parser.add_argument("--speed", type=float, default=1, help="over real time")
    arguments = parser.parse_args()
    oven, plc = Oven(), Plc()
    socketserver.ThreadingTCPServer.allow_reuse_address = True
    socketserver.ThreadingTCPServer.daemon_threads = True
    server = socketserver.ThreadingTCPServer(("127.0.0.1", arguments.port), ModbusHandler)
    server.plc = plc
    plc.scan(oven.step(plc.heater))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(f"The oven is at 127.0.0.1:{server.server_address[1]}. Ctrl-C ends it.", flush=True)

    steps, next_step, start = operator(plc), 0, time.monotonic()
    for scan in itertools.count():
        with plc.lock:
            was_in_charge = plc.in_charge
            if scan * SCAN >= next_step:
                next_step += next(steps)
            plc.scan(oven.step(plc.heater))
        if plc.in_charge != was_in_charge or scan % 100 == 0:
            state = f"{oven.temperature:5.1f} °C, heater {plc.heater:4.1f} %"
            print(f"{scan * SCAN:4.0f} s: {state}, under {plc.in_charge}", flush=True)
        time.sleep(max(start + (scan + 1) * SCAN / arguments.speed - time.monotonic(), 0))


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
