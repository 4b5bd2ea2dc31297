"""A record that is sampled far faster than its plant moves."""

import numpy as np

from dpc.common.arrays import Array
from dpc.data.findings import Finding
from dpc.data.trajectory import Trajectory, signals_of
from dpc.identification.arx_draws import DESIGN_DRAWS
from dpc.identification.plant_model import ModelSet
from dpc.prediction.linear_system import LinearSystem

#: A plant is well sampled if it rises to 63 % within about so many samples.
WELL_SAMPLED = 15
#: It is oversampled beyond so many, unless each few samples show its move above the noise: quick
#: feedback then pays. Beyond the second number it is in any case.
SLOW, FAR_TOO_SLOW = 100, 400
#: Those few samples; and the same for a plant that the record never sees at rest.
FEW, FEW_IF_DRIFTING = 8, 40
#: A move shows once it is so many times the noise.
SHOWS = 3.0
#: The response is followed for at most so many samples.
MOST_STEP_SAMPLES = 20_000
#: Under feedback, so many other plants that fit the record must agree.
ASKED = 10


def oversampling(
    models: ModelSet, records: list[Trajectory], feedback: bool, dt: float | None
) -> list[Finding]:
    """The finding, if even the quickest channel of the best plant is that slow.

    Under feedback a drifting load can pass for a slow plant, so there the others must agree.
    """
    own, plants = (records[0].dt or 1), models.plants(DESIGN_DRAWS)
    samples = min(int(max(map(len, records)) * own / (dt or 1)), MOST_STEP_SAMPLES)
    noise = models.noise_model.noise if models.noise_model else 0 * models.sensor_noise
    how = records, np.sqrt(np.diag(noise)), feedback, samples
    if samples < 2 * SLOW:
        return []
    factor = _factor(plants[0], *how)
    if factor and feedback:
        others = [_factor(x, *how) for x in plants[1 : 1 + ASKED]]
        factor *= min(others, default=factor) > factor / 2
    message = (
        "The record is sampled far faster than the plant moves, so a window and a horizon of any "
        f"usual length see little but noise. Give tune sample_time={factor * (dt or 1):g}, or use "
        f"record.resample({round(factor * (dt or 1) / own)}); and run the controller at that rate."
    )
    return [Finding("oversampled", None, message)] if factor else []


def _factor(
    plant: LinearSystem, records: list[Trajectory], noise: Array, feedback: bool, samples: int
) -> int:
    """By which to resample; zero if there is no need."""
    u_size, y_size = np.split(signals_of(records).std(axis=1), [len(records[0].inputs)])
    steps = np.abs(plant.step_responses(samples)) * u_size
    strong = steps[-1] > 0.3 * y_size[:, None]
    if not (np.isfinite(steps).all() and strong.any()):
        return 0
    shown = np.argmax(steps > SHOWS * noise[:, None], axis=0)[strong].min()
    rise = np.argmax(steps >= 0.63 * steps[-1], axis=0)[strong].min()
    if rise < samples / 4:
        return int(round(rise / WELL_SAMPLED) * (rise > (SLOW if shown >= FEW else FAR_TOO_SLOW)))
    return int(round(shown / FEW) * (shown > FEW_IF_DRIFTING and not feedback))
