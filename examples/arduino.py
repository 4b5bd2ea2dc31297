"""From a log to an Arduino sketch: a fan's speed control in 16-bit integers, for an Uno."""

from pathlib import Path

import control
import numpy as np

import dpc

FOLDER = Path("output/fan")
SKETCH = """\
// Holds the fan's speed, read at A0, at the set point of a potentiometer at A1.
#include "fan.h"

static const unsigned long SAMPLE_MS = 100;
static const int OPEN_WIRE = 1015; // without the sensor, a resistor pulls A0 up to here
static fan_state state;
static unsigned long last;

// The compiler works out the integers for the converters' ends from the scales in fan.h, so the
// board needs no floating point.
static const long SPEED[] = {FAN_ENCODE(MEASURED_0, 0), FAN_ENCODE(MEASURED_0, 1023)};
static const long WANTED_SPEED[] = {FAN_ENCODE(REFERENCE_0, 0), FAN_ENCODE(REFERENCE_0, 1023)};
static const long DUTY[] = {FAN_ENCODE(INPUT_0, 0), FAN_ENCODE(INPUT_0, 255)};

static int16_t from_adc(long counts, const long *ends)
{
    return (int16_t)(ends[0] + (counts * (ends[1] - ends[0]) + 511) / 1023);
}

static int to_pwm(long input)
{
    const long span = DUTY[1] - DUTY[0];
    return (int)(((input - DUTY[0]) * 255 + span / 2) / span);
}

void setup()
{
    fan_init(&state, 0);
    last = millis();
}

void loop()
{
    if (millis() - last < SAMPLE_MS) return;
    last += SAMPLE_MS;
    const int counts = analogRead(A0);
    const int16_t speed = from_adc(counts, SPEED), wanted = from_adc(analogRead(A1), WANTED_SPEED);
    int16_t duty;
    const int status = fan_input(&state, &wanted, &duty);
    // FAN_NO_READING, like any other fault, leads to the value that is safe for this plant.
    if (status != FAN_OK && status != FAN_STARTING) duty = (int16_t)DUTY[0];
    analogWrite(9, to_pwm(duty));
    fan_update(&state, &duty, counts < OPEN_WIRE ? &speed : 0); // no pointer, no reading
}
"""

FOLDER.mkdir(parents=True, exist_ok=True)
generator = np.random.default_rng(0)

# What the board printed during a test: milliseconds, the PWM's duty and the ADC's counts.
fan = control.c2d(control.ss(control.tf(3.6, [0.3, 1.3, 1])), 0.1)
duty = dpc.excitation((60, 200), past=6, horizon=15, samples=1200, hold=5)[0]
speed = 470 + control.forced_response(fan, inputs=duty - 130).outputs
table = np.column_stack([100 * np.arange(1200), duty, speed + generator.normal(0, 0.5, 1200)])
np.savetxt(FOLDER / "log.csv", table, "%.0f", ",", header="time_ms,duty,speed", comments="")

log = dpc.read_log(FOLDER / "log.csv", "duty", "speed", "time_ms")
controller = dpc.ReducedDPCController(
    horizon=15, past=6, R_rate=5, u_bounds=(0, 255), control_horizon=2, offset_free=True, order=2
).fit(dpc.report(log, horizon=15).usable)
print(controller.review())

# The parameter is six duties, six speeds and the set point. No reading of the potentiometer is
# beyond reference_bounds, so the sketch meets no infeasible point.
law = controller.explicit(reference_bounds=(-1, 1024)).first_input()
ranges = 0, [255] * 6 + [1023] * 7
export = law.to_c(FOLDER, "fan", dtype="int16", form="lattice", ranges=ranges)
(FOLDER / "fan.ino").write_text(SKETCH)
print(f"{len(law)} regions in {export.table_bytes} bytes of tables")
print(f"Proven error: {export.error_bound[0]:.3f} counts of the duty")

reference = np.repeat([300.0, 700.0, 450.0], 50)
loop, x, (u, y) = dpc.RecedingHorizon(law, initial_input=130), np.zeros(2), np.zeros((2, 150))
for k, wanted in enumerate(reference):
    u[k] = loop.next_input(wanted)[0]
    y[k] = round(470 + (fan.C @ x)[0] + generator.normal(0, 0.5))
    loop.update(u[k], y[k])
    x = fan.A @ x + fan.B[:, 0] * (round(u[k]) - 130)
run = dpc.Trajectory(u, y, 0.1, ["duty"], ["speed"])
dpc.plot_closed_loop(run, reference, u_bounds=(0, 255))[0].figure.savefig(FOLDER / "run.png")
print(f"Saved the sketch and run.png in {FOLDER}/; open fan.ino in the Arduino IDE")
