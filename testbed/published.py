"""The published problems of the reference folder, as controllers."""

import control
import numpy as np

import dpc
from testbed import reference
from testbed.plants import KINDS, record_of

NAMES = ["bemporad_siso", "lqr_double_integrator", "afti16", "dc_servo", "wood_berry", "room"]


class Published:
    def __init__(self, name, kind):
        self.case = case = reference.cases("published")[name]
        names = {"inputs": case["input_names"], "outputs": case["output_names"]}
        self.plant = control.ss(*(case[x] for x in "ABCD"), case["dt"], **names)
        self.options, self.past = case["options"], case["past"] if kind else None
        self.given = self.options.get("disturbances", [])
        self.commanded = [j for j in range(self.plant.ninputs) if j not in self.given]
        self.measured = [
            j for j in range(self.plant.noutputs) if j not in self.options.get("unmeasured", [])
        ]
        data = self.plant
        if kind in KINDS:  # in short pieces, since one plant is unstable
            data = [
                record_of(self.plant, self.past + self.options["horizon"] + 9, seed)
                for seed in range(30)
            ]
        kind = kind if kind in KINDS else dpc.MPCController
        self.controller = kind(past=self.past, **self.options).fit(data)

    def step(self, x, u, d):
        every = np.zeros(self.plant.ninputs)
        every[self.commanded], every[self.given] = u, d
        return (
            every,
            self.plant.C @ x + self.plant.D @ every,
            self.plant.A @ x + self.plant.B @ every,
        )

    def window(self, x, last):
        """A ξ that leads to the state x and ends with the input `last`; None if there is none."""
        (n, m), past = self.plant.B.shape, self.past
        start, *inputs = np.vsplit(np.eye(n + past * m), range(n, n + past * m, m))
        state, outputs = start, []
        for u in inputs:
            outputs.append((self.plant.C @ state + self.plant.D @ u)[self.measured])
            state = self.plant.A @ state + self.plant.B @ u
        rows, wanted = np.vstack([state, inputs[-1][self.commanded]]), np.append(x, last)
        found = np.linalg.lstsq(rows, wanted, rcond=None)[0]
        reached = np.allclose(rows @ found, wanted, rtol=1e-9, atol=2e-6)  # x has six digits
        return np.vstack(inputs + outputs) @ found if reached else None
