"""Compiling exported C strictly, and running it under the sanitizers."""

import ctypes
import re
import subprocess

import numpy as np

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
TYPES, UNTOUCHED = {"double": np.float64, "float": np.float32}, 777
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
# Both programs read rows of reals, and answer each with a status and the results.
EVALUATE = """
    real x[LAW_PARAMETERS], out[1 + LAW_RESULTS];
    while (fread(x, sizeof x, 1, stdin)) {
        for (int i = 1; i <= LAW_RESULTS; i++) out[i] = 777;
        out[0] = (real)law_evaluate(x, out + 1);
        fwrite(out, sizeof out, 1, stdout);
    }
"""
REPLAY = """
    real x[2 * LAW_OUTPUTS + LAW_INPUTS], out[2 + LAW_INPUTS];
    law_state state;
    law_init(&state, 0);
    while (fread(x, sizeof x, 1, stdin)) {
        out[0] = (real)law_input(&state, x, out + 2);
        out[1] = (real)law_update(&state, x + LAW_OUTPUTS, x + LAW_OUTPUTS + LAW_INPUTS);
        fwrite(out, sizeof out, 1, stdout);
    }
"""
# What firmware with no library needs around its own `control`, which fills an array `run`.
BOARD = """
static int host(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

void reset(void)
{
    *(volatile unsigned *)0xE000ED88 |= 0xF << 20; /* turns the floating-point unit on */
    control();
    const long opening[] = {(long)"run.bin", 5, 7};
    const long writing[] = {host(1, opening), (long)run, sizeof run};
    host(5, writing);
    host(0x18, (void *)0x20026);
}

__attribute__((section(".vectors"))) void *const vectors[] = {(void *)0x20010000, reset};
"""
PLACES = ["-Wl,--section-start=.vectors=0,-Ttext=0x100,-Tbss=0x20000000,-e,reset"]
LIBGCC_FRAMES = 80  # at most, for a routine of floating point and those that it calls


def run(folder, *command, given=b""):
    done = subprocess.run(command, cwd=folder, input=given, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def answers(folder, law, dtype, body, rows, **options):
    """What a program with this `body` makes of `rows`; `law` is anything that has `to_c`."""
    law.to_c(folder, "law", dtype, **options)
    return replies(folder, dtype, body, rows)


def replies(folder, dtype, body, rows):
    """The same for the export that `folder` already holds."""
    kind, dtype = ("int16_t", np.int16) if dtype == "int16" else (dtype, TYPES[dtype])
    head = f'#include <stdio.h>\n#include "law.h"\ntypedef {kind} real;\n'
    (folder / "main.c").write_text(head + "int main(void) {" + body + "return 0; }\n")
    run(folder, "gcc", *STRICT, *SANITIZED, "main.c", "law.c", "-o", "main")
    raw = run(folder, "./main", given=np.asarray(rows, dtype).tobytes())
    return np.frombuffer(raw, dtype).reshape(len(rows), -1)


def run_on_cortex_m4(folder, main):
    """The floats that `main` leaves in `run`, under the emulator."""
    (folder / "main.c").write_text(main + BOARD)
    sources = "-Os", "-ffreestanding", "-nostdlib", "main.c", "law.c", "-o", "main.elf"
    run(folder, "arm-none-eabi-gcc", *CORTEX_M4, *PLACES, *sources)
    board = "-M", "mps2-an386", "-display", "none", "-nic", "none", "-semihosting"
    run(folder, "timeout", "60", "qemu-system-arm", *board, "-kernel", "main.elf")
    return np.fromfile(folder / "run.bin", np.float32).astype(float)


def deepest_stack(folder, function):
    graph = (folder / "law.ci").read_text()
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph))
    calls = set(re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph))

    def depth(name):
        own = int(frames.get(name, LIBGCC_FRAMES))
        return own + max((depth(callee) for caller, callee in calls if caller == name), default=0)

    return depth(function)


def compiled_loop(folder, controller, dtype, first, **options):
    """``step(*arrays)`` runs `law_step` in C, from the input `first`; it gives u and the status."""
    controller.to_c(folder, "law", dtype, reference=True, **options)
    run(folder, "gcc", *STRICT, "-O2", "-shared", "-fPIC", "law.c", "-o", "law.so")
    library, real = ctypes.CDLL(str(folder / "law.so")), TYPES[dtype]
    state, u = ctypes.create_string_buffer(100_000), np.array(first, real, ndmin=1)
    library.law_init(state, u.ctypes)

    def step(*arrays):
        given = [np.array(x, real, ndmin=1) for x in arrays]
        status = library.law_step(state, *(x.ctypes for x in given), u.ctypes)
        return u.astype(float), status

    return step
