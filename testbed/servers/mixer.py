"""A mixer of hot and cold water: its controller, its configuration, and its PLC."""

import threading
import time

import control
import numpy as np

import dpc

DT = 0.1
VALVES, SENSORS = ["hot", "cold"], ["temperature", "flow"]
REST_U, REST_Y, SUPPLY = np.array([40.0, 50.0]), np.array([45.0, 60.0]), 70
MOST_MOVE, NOISE = 2.0, 0.01
#: Its inputs are the two valves and the temperature of the hot supply.
MIXER = control.ss(np.diag([-1.0, -2.0]), [[0.6, -0.4, 0.3], [1.0, 1.2, 0]], np.eye(2), 0)
SCAN, WATCHDOG = 0.02, 1.5


def controller(**options):
    model = control.ss(MIXER.sample(DT), inputs=[*VALVES, "supply"], outputs=SENSORS)
    options = {"du_bounds": (-MOST_MOVE, MOST_MOVE), "current_output": True} | options
    options = {"R_rate": 2, "u_bounds": (0, 100), "measurement_noise": NOISE**2} | options
    return dpc.MPCController(12, 6, offset_free=True, disturbances="supply", **options).fit(model)


def configuration(table, tag, bridge=4, coast=4):
    """The runner's file, for a server's `table`, and a function that writes a `tag` for it."""
    return f"""
controller = "mixer.json"
journal = "journal.csv"
bridge = {bridge}
coast = {coast}

{table}

[handover]
request = {tag("request")}
active = {tag("active")}
heartbeat = {tag("heartbeat")}
plc_heartbeat = {tag("plc_heartbeat")}

[inputs.hot]
write = {tag("hot.write")}
read_back = {tag("hot")}
remote = {tag("hot.remote")}
limits = [5, {tag("hot.most")}]

[inputs.cold]
write = {tag("cold.write")}
read_back = {tag("cold")}
remote = {tag("cold.remote")}

[outputs.temperature]
read = {tag("temperature")}
set_point = {tag("temperature.wanted")}
valid = [0, 100]
set_point_range = [30, 55]
max_rate = 50
frozen_after = 0.6

[outputs.flow]
read = {tag("flow")}
set_point = 60
valid = [0, 200]

[disturbances.supply]
read = {tag("supply")}
valid = [0, 100]
"""


def resting_tags():
    tags = {"request": 0, "active": 0, "hot.remote": 1, "cold.remote": 1, "hot.most": 100}
    tags |= {"temperature.wanted": 45, "supply": SUPPLY, "heartbeat": 0, "plc_heartbeat": 0}
    tags |= dict(zip(VALVES + SENSORS, [*REST_U, *REST_Y], strict=True))
    return tags | {"hot.write": REST_U[0], "cold.write": REST_U[1]}


class Plc:
    """Runs the mixer behind a `server`. Without the runner, it holds the valves where they are."""

    def __init__(self, server):
        self.server, self.tags, self.forced = server, resting_tags(), {}
        self.u, self.x = REST_U.copy(), np.zeros(2)
        self.writes, self.largest_move, self.watchdog_trips = [], 0.0, 0
        self._last_beat = time.monotonic()
        self._is_done = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        server.on_write = self._take_write

    def __enter__(self):
        self.start_server()
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._is_done.set()
        self.server.stop()
        self._thread.join()

    def start_server(self):
        """It comes back with the values that it had, as a PLC's retained memory does."""
        self.server.start()
        for name, value in list(self.tags.items()):
            self.server.set(name, value)

    def set(self, name, value):
        self.tags[name] = value
        self.server.set(name, value)

    def _take_write(self, name, value):
        self.writes.append((name, value))
        self.tags[name] = value
        if name in ("heartbeat", "active"):
            self._last_beat = time.monotonic()
        valve = name.removesuffix(".write")
        if valve in VALVES:
            i = VALVES.index(valve)
            self.largest_move = max(self.largest_move, abs(value - self.u[i]))
            if self.tags["active"] and self.tags[f"{valve}.remote"]:
                self.u[i] = value

    def _run(self):
        plant, noise = MIXER.sample(SCAN), np.random.default_rng(0)
        while not self._is_done.wait(SCAN):
            if self.tags["active"] and time.monotonic() - self._last_beat > WATCHDOG:
                self.watchdog_trips += 1
                self.set("active", 0)
            self.x = plant.A @ self.x + plant.B @ [*(self.u - REST_U), self.tags["supply"] - SUPPLY]
            readings = REST_Y + self.x + noise.normal(0, NOISE, 2)
            for name, value in zip(VALVES + SENSORS, [*self.u, *readings], strict=True):
                self.set(name, self.forced.get(name, value))
            self.set("plc_heartbeat", (self.tags["plc_heartbeat"] + 1) % 30000)
