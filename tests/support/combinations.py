"""Random plants with random combinations of options."""

import numpy as np
import pytest
from hypothesis import strategies as st

import dpc
from testbed.plants import KINDS, random_plant, record_of, window_of

FEATURES = [
    *("R_rate", "du_bounds", "soft_outputs", "control_horizon", "offset_free", "disturbances"),
    *("unmeasured", "input_target", "steady", "terminal_cost", "terminal_set", "y_bounds_at"),
    *("blocks", "affine", "current_output", "unweighted", "replace", "given_bounds"),
    "input_travel",
]
features = st.integers(0, 2**31).map(
    lambda seed: {
        x for x in FEATURES if np.random.default_rng([seed, FEATURES.index(x)]).random() < 0.45
    }
)

#: The way that `tune` goes: an estimate that is designed for loads, or a noisy record, or both.
main_path = st.builds(
    set.union,
    features,
    st.sampled_from([{"max_sensitivity"}, {"noisy"}, {"max_sensitivity", "noisy"}]),
)


class Case:
    """A square plant with random options, and the four controllers for it."""

    def __init__(self, seed, chosen, largest, horizon):
        self.rng = rng = np.random.default_rng(seed)
        self.chosen = chosen
        self.m = m = 2 if "unmeasured" in chosen else int(rng.integers(1, largest + 1))
        self.q = q = int(rng.integers(1, largest + 1)) * ("disturbances" in chosen)
        n = m + int(rng.integers(0, largest))
        radius, direct = rng.choice([0.6, 0.9, 1.05]), rng.random() < 0.3
        radius = min(radius, 0.9) if "noisy" in chosen else radius  # its record is long
        direct = direct and "current_output" not in chosen
        self.system = random_plant(rng, m + q, m, n, radius, direct)[0]
        self.given = rng.permutation(m + q)[:q].tolist()
        self.commanded = [j for j in range(m + q) if j not in self.given]
        self.measured = list(range("unmeasured" in chosen, m))
        extras = {
            "R_rate": rng.uniform(0.1, 1, m),
            "du_bounds": (-rng.uniform(0.3, 0.9, m), rng.uniform(0.3, 0.9, m)),
            "soft_outputs": np.where(np.arange(m) == 1, np.inf, 10 ** rng.uniform(0, 2, m)),
            "control_horizon": int(rng.integers(1, horizon)),
            "offset_free": True,
            "affine": True,
            "current_output": True,
            "disturbances": self.given,
            "unmeasured": [0],
            "input_target": "steady" if "steady" in chosen else rng.uniform(-0.2, 0.2, m),
            "terminal_cost": "lqr",
            "terminal_set": "lqr",
            "y_bounds_at": sorted({horizon - 1, int(rng.integers(horizon))}),
        }
        self.options = {
            "horizon": horizon,
            "Q": rng.uniform(0.5, 2, m),
            "R": rng.uniform(0.1, 1, m),
            "u_bounds": (-rng.uniform(0.5, 1, m), rng.uniform(0.5, 1, m)),
            "y_bounds": (-rng.uniform(1, 3, m), rng.uniform(1, 3, m)),
        } | {name: value for name, value in extras.items() if name in chosen}
        if "blocks" in chosen:
            cuts = np.flatnonzero(rng.random(horizon - 1) < 0.5) + 1
            self.options["control_horizon"] = np.diff([0, *cuts, horizon]).tolist()
        if "offset_free" in chosen and "input_target" not in chosen:
            self.options |= {"R": 0, "R_rate": extras["R_rate"]}
        self.past = n + 1
        self.levels = [0.05 * rng.normal(size=x) * ("affine" in chosen) for x in (m + q, m)]
        # With such an output the steady state is one of many, and the oracle knows only one.
        steady = {"terminal_cost", "terminal_set", "steady"} & chosen
        self.unweighted = [1] * ("unweighted" in chosen and m > 1 and not steady)
        self.options["Q"][self.unweighted] = 0
        self.noise = 1e-6 * ("noisy" in chosen)
        if "max_sensitivity" in chosen:  # the main path, with what it needs
            self.options |= {"max_sensitivity": 2, "offset_free": True, "R_rate": extras["R_rate"]}
            self.options |= {
                "terminal_cost": "lqr",
                "R": self.options["R"] * ("input_target" in chosen),
            }
            self.options |= {"input_travel": 0.2} if "input_travel" in chosen else {}
            self.past += 2

    def controllers(self):
        """None if the combination is refused, as it must then be."""
        options = self.options | {"past": self.past}
        kinds = KINDS
        if self.noise or "max_sensitivity" in options:
            kinds = dpc.MPCController, dpc.ReducedDPCController, dpc.ReducedDPCController
        if {"offset_free", "unmeasured"} <= options.keys():
            for kind in kinds:
                with pytest.raises(ValueError, match="unmeasured outputs have none"):
                    kind(**options)
            return []
        samples = 3 * (self.m + self.q + 1) * (2 * self.past + options["horizon"])
        record = record_of(self.system, 400 if self.noise else samples, noise=self.noise)
        record = record.inputs - self.levels[0][:, None], record.outputs + self.levels[1][:, None]
        model = record if "affine" in options else self.system
        sources = (dpc.MPCController, model), *((kind, record) for kind in kinds)
        if "replace" not in self.chosen:
            return [kind(**options).fit(source) for kind, source in sources]
        other = {"Q": 3, "u_bounds": (-9, 9), "control_horizon": None, "terminal_set": None}
        own = {name: options.get(name) for name in other}
        return [kind(**options | other).fit(source).replace(**own) for kind, source in sources]

    def situation(self, size):
        """ξ, the state, the last commanded input, and the offsets that ξ shows."""
        xi, x, last = window_of(self.system, self.past, self.rng, size)
        u, y = (part.reshape(self.past, -1) for part in np.split(xi, [self.past * len(last)]))
        shifts = [
            level + size * self.rng.normal(size=len(level)) * ("offset_free" in self.options)
            for level in self.levels
        ]
        u, y = u - shifts[0], y + shifts[1]
        offsets = self.system.B @ shifts[0], self.system.D @ shifts[0] + shifts[1]
        return np.append(u, y[:, self.measured]), x, u[-1], offsets

    def output(self, x, offsets):
        """y(k), if the controller takes it."""
        y = (self.system.C @ x + offsets[1])[self.measured]
        return y if "current_output" in self.options else None

    def without_unweighted(self, reference):
        """With NaN for the set points that are not needed."""
        reference = reference.copy()
        reference[self.unweighted] = np.nan
        return reference

    def bounds(self, samples):
        """Some of the bounds for a call, each side (m, samples); none with a terminal set."""
        names = [x for x in ("u_bounds", "du_bounds", "y_bounds") if x in self.options]
        if "given_bounds" not in self.chosen or "terminal_set" in self.options:
            return {}
        return {
            name: np.array(self.options[name])[..., None]
            * self.rng.uniform(0.4, 1.5, (2, self.m, samples))
            for name in names
            if self.rng.random() < 0.7
        }
