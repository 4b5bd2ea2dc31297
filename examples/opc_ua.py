"""Two loops over OPC UA, through a lost reading and a spell in manual. It needs the extra "opcua".

The server runs in this process, on loopback and without security, and simulates a mixer of hot and
cold water. For a real plant keep `control_step`, point it at your tags, and call it on a timer.
"""

import asyncio
import logging
import socket
from pathlib import Path

import control
import numpy as np
from asyncua import Client, Server, ua

import dpc

FOLDER = Path("output")
VALVES, SENSORS = ["hot", "cold"], ["temperature", "flow"]
MIXER = control.ss(np.diag([0.9, 0.7]), [[0.06, -0.04], [0.15, 0.2]], np.eye(2), 0, 1)
REST_U, REST_Y, WANTED, NOISE = np.array([40, 40]), np.array([45, 60]), [48, 65], 0.05
SAMPLES, LOST, BY_HAND = 400, range(120, 200), range(260, 330)


async def control_step(client, loop):
    """Read the tags, and write the valves that are in automatic."""

    def tags(names):
        return [client.get_node(f"ns=2;s={name}") for name in names]

    read = await client.read_attributes(tags(SENSORS))
    y = [x.Value.Value if x.StatusCode.is_good() else np.nan for x in read]
    by_hand = await client.read_values(tags(f"{name}.manual" for name in VALVES))
    manual = np.where(by_hand, await client.read_values(tags(VALVES)), np.nan)
    for tag, u, held in zip(
        tags(VALVES), loop.step(y, WANTED, manual=manual), by_hand, strict=True
    ):
        if not held:
            await tag.write_value(float(u))


async def serve(address):
    """A server, and its tags by name."""
    server = Server()
    await server.init()
    server.set_endpoint(address)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    space, tags = await server.register_namespace("urn:dpc:mixer"), {}
    first = dict.fromkeys(SENSORS + VALVES, 40.0) | {f"{name}.manual": False for name in VALVES}
    for name, value in first.items():
        tags[name] = await server.nodes.objects.add_variable(ua.NodeId(name, space), name, value)
        await tags[name].set_writable(name in VALVES)
    return server, tags


async def run(loop):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"opc.tcp://127.0.0.1:{free.getsockname()[1]}"
    server, tags = await serve(address)
    x, noise, rows = np.zeros(2), np.random.default_rng(1), []
    async with server, Client(address) as client:
        for k in range(SAMPLES):
            for name, y in zip(SENSORS, REST_Y + x + noise.normal(0, NOISE, 2), strict=True):
                is_lost = name == "flow" and k in LOST
                status = ua.StatusCodes.BadSensorFailure if is_lost else ua.StatusCodes.Good
                await tags[name].write_value(ua.DataValue(ua.Variant(y), ua.StatusCode(status)))
            await tags["cold.manual"].write_value(k in BY_HAND)
            if k == BY_HAND.start + 5:
                await tags["cold"].write_value(55.0)  # the operator's

            await control_step(client, loop)

            u = np.array([await tags[name].read_value() for name in VALVES])
            rows.append((u, REST_Y + x, loop.status))
            x = MIXER.A @ x + MIXER.B @ (u - REST_U - [5 * (k >= 140), 0])  # the hot supply drops
    return zip(*rows, strict=True)


def main():
    FOLDER.mkdir(exist_ok=True)
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    bumps = 10 * np.kron(np.eye(2), [0, 1, 0, -1, 0]).repeat(40, axis=1)
    y = control.forced_response(MIXER, inputs=bumps).outputs
    y += REST_Y[:, None] + np.random.default_rng(0).normal(0, NOISE, y.shape)
    log = dpc.Trajectory(REST_U[:, None] + bumps, y, 1, VALVES, SENSORS)
    controller = dpc.tune(log, (0, 100), priorities=[1, 2])

    loop = dpc.RecedingHorizon(controller, None, REST_U, fallback="hold", bridge=2, coast=600)
    u, y, statuses = asyncio.run(run(loop))
    record = dpc.Trajectory(u, y, 1, VALVES, SENSORS)
    for name, spell in (("without the flow's sensor", LOST), ("in manual", BY_HAND)):
        error = np.abs(record.outputs[0, spell[-15:]] - WANTED[0]).mean()
        print(f"Error {name}: {error:.2f} °C, with the status {statuses[spell[-1]]}")
    dpc.plot_closed_loop(record, WANTED)[0].figure.savefig(FOLDER / "opc_ua.png")
    print(f"Saved the plot in {FOLDER}/")


if __name__ == "__main__":
    main()
