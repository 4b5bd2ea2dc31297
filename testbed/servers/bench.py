"""The runner's rules on the mixer, a cycle at a time, with no server and no clock."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from dpc.runtime.config import Plant
from dpc.runtime.rules import Supervisor
from testbed.servers import mixer
from testbed.servers.mixer import REST_U, REST_Y, VALVES
from testbed.servers.processes import NodeOpcUa

TABLE = '[opcua]\nurl = "opc.tcp://127.0.0.1:1"\nnamespace = "urn:plant"\nsecurity = "none"'
SAMPLED = mixer.MIXER.sample(mixer.DT)


@cache
def configured(bridge=2, coast=3, **options):
    with tempfile.TemporaryDirectory() as folder:
        mixer.controller(**options).save(Path(folder, "mixer.json"))
        Path(folder, "plant.toml").write_text(
            mixer.configuration(TABLE, NodeOpcUa.tag, bridge, coast)
        )
        return Plant.from_file(Path(folder, "plant.toml"))


class Bench:
    """The mixer and its PLC's tags, stepped a cycle at a time. Its valves move in thousandths."""

    def __init__(self, plant, may_control=True):
        self.plant, self.supervisor = plant, Supervisor(plant, may_control)
        self.tags, self.forced, self.x = mixer.resting_tags(), {}, np.zeros(2)
        self.noise = np.random.default_rng(0)

    def cycle(self, trouble="", failing_write=None):
        """Return the values that were read, the writes that were tried, and the last decision."""
        tags = self.tags
        tags["plc_heartbeat"] += 1
        tags["temperature"], tags["flow"] = REST_Y + self.x + self.noise.normal(0, mixer.NOISE, 2)
        seen = {} if trouble else tags | self.forced
        values = {tag: float(seen[tag.address[2:]]) for tag in self.plant.tags if seen}
        first = self.supervisor.decide(values, trouble)
        landing = [] if trouble else first.writes[:failing_write]
        tried = self._land(landing, first.writes)
        last = self.supervisor.conclude("it failed" * (len(landing) < len(first.writes)))
        tried += self._land([] if trouble else last.writes, last.writes)
        u = np.array([tags[name] for name in VALVES])
        self.x = SAMPLED.A @ self.x + SAMPLED.B @ [*(u - REST_U), tags["supply"] - mixer.SUPPLY]
        return seen, tried, last

    def _land(self, landing, tried):
        for write in landing:
            name = write.tag.address[2:]
            self.tags[name] = write.value
            if name.endswith(".write"):
                self.tags[name.removesuffix(".write")] = round(write.value, 3)
        return [(write.tag.address[2:], write.value) for write in tried]

    def modes(self, count, *arguments):
        return [self.cycle(*arguments)[2].mode for _ in range(count)]

    def take_over(self):
        self.tags["request"] = 0
        self.modes(9)
        self.tags["request"] = 1
        assert self.modes(2) == ["control"] * 2
        return self
