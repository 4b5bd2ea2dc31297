"""The paper's double integrator under a law that nobody sees whole. It needs the extra "private".

Three processes evaluate the law's lattice on secret shares, with MPyC, and meet on loopback. The
plant gives its window, and learns the input and whether there is one. The owner gives the lattice's
numbers. The helper only computes. The manual's page on the paper says what that assumes.
"""

import asyncio
import contextlib
import json
import socket
import subprocess
import sys
from pathlib import Path

import control
import numpy as np

import dpc

FOLDER, HOST = Path("output"), "127.0.0.1"
PLANT, OWNER, HELPER = range(3)
SYSTEM = control.ss([[1, 1], [0, 1]], [[0.5], [1]], [[1, 0]], 0, dt=1)
RANGES, STEPS = ([-1, -1, -25, -25], [1, 1, 25, 25]), 24
#: All pieces are brought to this shift, so that their own shifts stay secret.
SHIFT = 15
#: A sum of them then has this many bits.
BITS = 49


class Loopback(asyncio.SelectorEventLoop):
    """MPyC would listen on every interface."""

    def create_server(self, factory, **options):
        return super().create_server(factory, HOST, **options)


def secrets_of(lattice):
    """A row for each plane, and then the limits."""
    columns = lattice.slopes, lattice.fine, lattice.signs, lattice.offsets
    return [
        *np.column_stack([*columns, 1 << SHIFT - lattice.shifts]).ravel(),
        *lattice.limits[:, 0],
    ]


def evaluated(mpc, public, secrets, x):
    """On shares, what a call of `IntegerLattice` does; the input is zero where there is none."""
    size, pieces, sums, (least, most) = len(x), public["pieces"], [], secrets[-2:]
    for k in range(public["planes"]):
        *row, sign, offset, factor = secrets[k * (2 * size + 3) :][: 2 * size + 3]
        product = mpc.in_prod(row[:size], x)
        if k < pieces and public["is_fine"]:
            product += mpc.sum([term >> 16 for term in mpc.schur_prod(row[size:], x)])
        sums.append((sign * product + offset) * factor)
    terms = [mpc.min([most << SHIFT, *(sums[j] for j in term)]) for term in public["terms"]]
    is_feasible = mpc.min(sums[pieces:]) >= 0
    return [is_feasible * (mpc.max(least << SHIFT, *terms) >> SHIFT), is_feasible]


async def take_part(mpc, public):
    secure, size = mpc.SecInt(BITS), len(public["offset"])

    def shared(sender, count, values):
        secrets = values() if mpc.pid == sender else [0] * count
        return mpc.input([secure(int(x)) for x in secrets], senders=sender)

    async def decide(window):
        x = np.rint((window - public["offset"]) / public["scale"]).clip(-32767, 32767)
        answer = evaluated(mpc, public, secrets, shared(PLANT, size, lambda: x))
        u, is_feasible = await mpc.output(answer, receivers=PLANT)
        if mpc.pid == PLANT:
            print(json.dumps([x.tolist(), u, is_feasible]))
        return public["result_offset"] + public["result_scale"] * (u or 0)

    assert isinstance(asyncio.get_running_loop(), Loopback)
    await mpc.start()
    secrets = shared(
        OWNER, public["planes"] * (2 * size + 3) + 2, lambda: secrets_of(own_lattice())
    )
    # Only the plant's process gets inputs, so only its copy of this loop means anything.
    state, window = np.array([18, 2.0]), np.array([0, 0, 14, 16.0])
    for _ in range(STEPS):
        u = await decide(window)
        window, state = np.array([window[1], u, window[3], state[0]]), SYSTEM.A @ state
        state += SYSTEM.B[:, 0] * u
    await decide(np.array([0, 0, 15, 24.0]))  # too fast to stop before the bound
    await mpc.shutdown()


def own_lattice():
    return dpc.PiecewiseAffineLaw.load(FOLDER / "owner.law").lattice(RANGES)


def party():
    asyncio.set_event_loop(Loopback())
    from mpyc.runtime import mpc  # this reads the addresses from the command line

    mpc.run(take_part(mpc, json.loads((FOLDER / "public.json").read_text())))


def run_parties():
    """What the plant printed."""
    with contextlib.ExitStack() as stack:
        free = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(3)]
        addresses = [f"-P{HOST}:{x.getsockname()[1]}" for x in free]
    # Without the last option, MPyC would unpickle the arrays that a peer sends.
    command = [sys.executable, __file__, "party", *addresses, "--no-log", "--mix32-64bit"]
    with contextlib.ExitStack() as stack:
        parties = []
        for i in PLANT, OWNER, HELPER:
            parties.append(
                subprocess.Popen([*command, f"-I{i}"], stdout=subprocess.PIPE, text=True)
            )
            stack.enter_context(parties[-1])
            stack.callback(parties[-1].kill)
        return parties[PLANT].communicate(timeout=300)[0].splitlines()


def main():
    FOLDER.mkdir(exist_ok=True)
    record = control.forced_response(SYSTEM, inputs=np.random.default_rng(0).uniform(-1, 1, 17))
    controller = dpc.ReducedDPCController(5, 2, R=0.01, u_bounds=(-1, 1), y_bounds=(-25, 25))
    controller.fit(record).explicit().first_input().save(FOLDER / "owner.law")
    lattice = own_lattice()
    public = {
        "planes": len(lattice.slopes),
        "pieces": lattice.pieces,
        "terms": lattice.terms[0],
        "is_fine": bool(lattice.fine.any()),
        "offset": lattice.scales.parameter_offset.tolist(),
        "scale": lattice.scales.parameter_scale.tolist(),
        "result_offset": lattice.scales.result_offset[0],
        "result_scale": lattice.scales.result_scale[0],
    }
    (FOLDER / "public.json").write_text(json.dumps(public))

    x, u, is_feasible = map(np.array, zip(*map(json.loads, run_parties()), strict=True))
    plain, has_one = lattice(x.astype(np.int16))
    equal = np.sum((u == plain[:, 0] * has_one) & (is_feasible == has_one))
    print(f"{equal} of {STEPS + 1} answers equal the plain lattice's; {is_feasible.sum()} feasible")
    y = (x * public["scale"] + public["offset"])[1:STEPS, -1]
    print(f"Final position: {abs(y[-1]):.3f}")
    axes = dpc.plot_closed_loop((lattice.decode(u[: STEPS - 1]), y), 0, (-1, 1), (-25, 25))
    axes[0].figure.savefig(FOLDER / "private.png")
    print(f"Saved the plot in {FOLDER}/")


if __name__ == "__main__":
    party() if "party" in sys.argv else main()
