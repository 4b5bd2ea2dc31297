"""The controller of a running plant: its window follows the read-backs, and it proposes inputs."""

import numpy as np

import dpc
from dpc.common.arrays import Array
from dpc.runtime.config import Controller, Plant
from dpc.runtime.view import View


class Planner:
    """Feeds each cycle's view to a `RecedingHorizon`, and asks it for the next inputs."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._layout = plant.controller.layout
        self._has_u_limits = any(x.limits for x in plant.inputs)
        self._has_y_limits = any(x.limits for x in plant.outputs)
        self._has_manual = self._has_u_limits or any(x.remote for x in plant.inputs)
        self._loop = self._new_loop(plant.controller)
        self._earlier: View | None = None
        self._applied = np.full(self._layout.inputs, np.nan)
        self._followed = 0
        for controller in getattr(plant.controller, "controllers", [plant.controller]):
            self._rehearse(controller)

    @property
    def missing_samples(self) -> int:
        """The number of cycles until the window is full of real samples."""
        return 0 if self._loop.ready else max((self._layout.past or 0) - self._followed, 1)

    def follow(self, view: View) -> None:
        """Complete the last sample with the read-backs in `view`, which say what was applied."""
        self._applied = np.where(np.isnan(view.read_backs), self._applied, view.read_backs)
        earlier, self._earlier = self._earlier, view
        if earlier is not None and np.isfinite(self._applied).all():
            was_ready = self._loop.ready
            disturbances = earlier.disturbances if self._layout.disturbances else None
            self._loop.update(self._applied, earlier.readings, disturbances)
            is_emptied = was_ready and not self._loop.ready
            self._followed = 0 if is_emptied else self._followed + 1

    def forget(self) -> None:
        """Empty the window, since the plant has moved unseen."""
        self._loop.reset()
        self._earlier = None
        self._followed = 0

    def propose(self, view: View) -> Array | None:
        """Return the inputs for the cycle of `view`; None if the controller has no plan."""
        u = self._next_input(self._loop, view)
        has_plan = self._loop.status not in ("startup", "hold")
        return u if has_plan and np.isfinite(u).all() else None

    def _new_loop(self, controller: Controller) -> dpc.RecedingHorizon:
        """Return a loop of `controller` with an empty window."""
        plant = self._plant
        return dpc.RecedingHorizon(
            controller, fallback="hold", bridge=plant.bridge, coast=plant.coast
        )

    def _next_input(self, loop: dpc.RecedingHorizon, view: View) -> Array:
        """Ask `loop` for its inputs, with whatever of `view` the configuration has tags for."""
        layout = self._layout
        return loop.next_input(
            reference=view.set_points,
            disturbance=view.disturbances if layout.disturbances else None,
            output=view.readings if layout.current_output else None,
            u_bounds=view.u_limits if self._has_u_limits else None,
            y_bounds=view.y_limits if self._has_y_limits else None,
            manual=np.where(view.is_remote, np.nan, view.read_backs) if self._has_manual else None,
        )

    def _rehearse(self, controller: Controller) -> None:
        """Plan once at rest, with each input in manual too; raise if `controller` cannot.

        That also builds its solvers, which would else make a cycle late.
        """
        layout = self._layout
        levels = np.array(layout.levels or np.zeros(len(layout.recorded_inputs) + layout.outputs))
        u, y = np.array(layout.rest_input), levels[-layout.outputs :]
        disturbances = levels[list(layout.disturbance_places)]
        loop = self._new_loop(controller)
        loop.start(u, y[layout.measured], disturbances if layout.disturbances else None)
        for is_remote in (
            np.ones(len(u), dtype=bool),
            np.array([not x.remote for x in self._plant.inputs]),
        ):
            at_rest = View(
                request=False,
                active=False,
                heartbeat=0,
                read_backs=u,
                is_remote=is_remote,
                readings=y[layout.measured],
                disturbances=disturbances,
                set_points=y,
                u_limits=controller.limits("u_bounds"),
                y_limits=controller.limits("y_bounds"),
                blindness="",
                loss="",
            )
            try:
                self._next_input(loop, at_rest)
            except dpc.DataError as error:
                raise dpc.DataError(
                    f"This controller takes no limits and no remote: {error}"
                ) from None
