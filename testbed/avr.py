"""Running exported C on an ATmega328P under simavr."""

import re
import subprocess

import numpy as np

from testbed.compiling import STRICT, run

CHIP = ["avr-gcc", "-mmcu=atmega328p", "-Os"]
# Answers each row with the cycles, the status and the results, in hexadecimal on the serial port.
MAIN = """
#include <avr/interrupt.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>
#include <stdint.h>
#include "law.h"

static const uint8_t rows[] PROGMEM = {%s};
static volatile uint16_t overflows;

ISR(TIMER1_OVF_vect) { overflows++; }

static void put(char letter)
{
    while (!(UCSR0A & _BV(UDRE0))) {}
    UDR0 = letter;
}

static void send(const void *data, unsigned size)
{
    for (const uint8_t *byte = data; size--; byte++) {
        put("0123456789abcdef"[*byte >> 4]);
        put("0123456789abcdef"[*byte & 15]);
    }
}

int main(void)
{
    %s x[LAW_PARAMETERS], u[LAW_RESULTS];
    UCSR0B = _BV(TXEN0);
    TIMSK1 = _BV(TOIE1);
    sei();
    for (unsigned first = 0; first < sizeof rows; first += sizeof x) {
        memcpy_P(x, rows + first, sizeof x);
        for (int i = 0; i < LAW_RESULTS; i++) u[i] = 777;
        TCNT1 = overflows = 0;
        TCCR1B = _BV(CS10);
        const int16_t status = law_evaluate(x, u);
        const uint16_t low = TCNT1, cycles[] = {low, overflows};
        TCCR1B = 0;
        put('<');
        send(cycles, sizeof cycles);
        send(&status, sizeof status);
        send(u, sizeof u);
        put('>');
        put('\\n');
    }
    cli();
    sleep_mode();
}
"""


def sizes_on_avr(folder):
    """The bytes of flash and of static RAM that law.c adds to a program, with its helpers."""
    (folder / "bare.c").write_text("int main(void) { return 0; }\n")
    sizes = []
    for sources in (["bare.c"], ["bare.c", "law.c"]):
        run(folder, *CHIP, *STRICT, *sources, "-o", "size.elf")
        text, data, bss = map(int, run(folder, "avr-size", "size.elf").split()[6:9])
        sizes.append([text + data, data + bss])
    return np.diff(sizes, axis=0)[0].tolist()


# Runs the loop against a set point that saturates the input, and sends how deep the stack went.
DEEPEST = """
#include <avr/interrupt.h>
#include <avr/sleep.h>
#include "law.h"

extern unsigned char __heap_start;
static law_state state;

int main(void)
{
    unsigned char *byte = &__heap_start;
    unsigned used = 0;
    while (byte < (unsigned char *)SP - 8) *byte++ = 0xA5;
    law_init(&state, 0);
    for (int k = 0; k < LAW_PAST + 9; k++) {
        const float y = 20 + k % 3, r = k & 1 ? 900 : 21;
        float u;
        used |= law_step(&state, &y, &r, &u) == LAW_OK;
    }
    for (byte = &__heap_start; *byte == 0xA5; byte++) {}
    used *= RAMEND + 1 - (unsigned)byte + (unsigned)&__heap_start - RAMSTART;
    UCSR0B = _BV(TXEN0);
    for (int digit = 1000; digit >= 0; digit = digit ? digit / 10 : -1) {
        while (!(UCSR0A & _BV(UDRE0))) {}
        UDR0 = digit ? '0' + used / digit % 10 : '\\n';
    }
    cli();
    sleep_mode();
}
"""


def ram_on_avr(folder):
    """The bytes of RAM that a single loop in float really takes: its state and its stack."""
    (folder / "deep.c").write_text(DEEPEST)
    run(folder, *CHIP, "-std=gnu99", "deep.c", "law.c", "-o", "deep.elf")
    command = ["simavr", "-m", "atmega328p", "-f", "16000000", "deep.elf"]
    done = subprocess.run(command, cwd=folder, capture_output=True, timeout=120, check=True)
    return int(re.search(rb"m(\d{4})\.", done.stdout + done.stderr)[1])


def run_on_avr(folder, rows):
    """The cycles, the statuses and the results of law.c in `folder`, for int16 or float32 rows."""
    kind = "int16_t" if rows.dtype == np.int16 else "float"
    (folder / "chip.c").write_text(MAIN % (",".join(map(str, rows.tobytes())), kind))
    run(folder, *CHIP, "-std=gnu99", "chip.c", "law.c", "-o", "chip.elf")
    command = ["simavr", "-m", "atmega328p", "-f", "16000000", "chip.elf"]
    done = subprocess.run(command, cwd=folder, capture_output=True, timeout=120, check=True)
    lines = re.findall(rb"<([0-9a-f]+)>", done.stdout + done.stderr)
    assert len(lines) == len(rows)
    fields = [
        ("cycles", "<u4"),
        ("status", "<i2"),
        ("u", rows.dtype, ((len(lines[0]) // 2 - 6) // rows.itemsize,)),
    ]
    found = np.frombuffer(bytes.fromhex(b"".join(lines).decode()), fields)
    return found["cycles"], found["status"], found["u"]
