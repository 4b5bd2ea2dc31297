"""The report says rightly what to do, and opens in a browser with nothing but itself."""

import base64
import html
import os
import re
import subprocess
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import control
import numpy as np
import pytest

import dpc
from tests.support import steps
from tests.support.command import OVEN, OVEN_LOG, dpc_command, write_log
from tests.support.marks import needs

HOSTILE = ['<img src=x onerror="alert(1)">', "$\\frac{ & */ 温度 `x`"]
#: This page shows the report at a phone's width, and then says what the browser made of it.
PHONE = """<iframe src="{}" style="width: 360px; border: 0" onload="
    const page = this.contentDocument;
    const drawn = [...page.images].filter(image => image.naturalWidth > 0).length;
    const spare = page.documentElement.clientWidth - page.documentElement.scrollWidth;
    document.title = [page.querySelector('h1').innerText, page.images.length, drawn, spare];
"></iframe>"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def report_on(record, flags="", names=None):
    write_log("log.csv", record, names)
    set_points = "" if record.set_points is None else "--set-points 3"
    line = f"tune log.csv --time 0 --inputs 1 --outputs 2 {set_points} --bounds 0 100 {flags}"
    assert dpc_command(line).status == 0
    return Path("log.html").read_text(encoding="utf-8")


def headline(page):
    return html.unescape(re.search("<h1>(.*)</h1>", page)[1])


def row(page, heading):
    cells = re.search(f'<th scope="row">{heading}.*?</th>(.*)</tr>', page)[1]
    return [float(x) for x in re.findall("<td>([^<]+)</td>", cells)]


def under_pid(pid, plant):
    set_points = np.repeat([50.0, 58, 50, 44], 120)
    run = dpc.simulate(pid, plant, reference=set_points - 50, noise=0.05)
    y = 50 + run.outputs[0] + np.random.default_rng(0).normal(0, 0.05, len(set_points))
    return dpc.Trajectory(50 + run.inputs, y, 1, set_points=set_points)


def test_the_table_has_the_errors_of_the_three_controllers_on_the_true_oven():
    assert dpc_command(f"tune {OVEN_LOG} {OVEN} --bounds 0 100 --span 200").status == 0
    page = Path("oven.html").read_text(encoding="utf-8")
    assert headline(page) == "Use the predictive controller."
    oven = control.c2d(control.tf(1.5, [120, 26, 1]), 1) * control.tf(1, np.eye(1, 7)[0], 1)
    times = (row(page, f"{name} time \\(s")[0] for name in ("Integral", "Derivative", "Filter"))
    best = dpc.PID(row(page, "Gain")[0], *times, dt=1)
    controllers = dpc.PID(0.5, 30, dt=1), best, dpc.load("oven.json")
    runs = [
        dpc.simulate(x, oven, reference=75, initial_input=0, load=np.repeat([0, 5], 900))
        for x in controllers
    ]
    errors = [np.abs(run.outputs[0, 900:] - 75) for run in runs]
    assert row(page, "Error in") == pytest.approx([x.sum() for x in errors], rel=0.02)
    assert row(page, "Peak of that") == pytest.approx([x.max() for x in errors], rel=0.02)
    assert row(page, "Proportional band")[-1] == pytest.approx(100, rel=0.01)
    assert "noise moves the input 14 times as far" in page
    assert len(page) < 2e6 and not re.search(r'(src|href)="(?!data:)', page)


def test_where_a_pid_does_as_well_the_report_says_so_and_gives_its_settings():
    plant = control.c2d(control.tf(1, [3, 1]), 1)
    page = report_on(under_pid(dpc.PID(0.5, 3, dt=1), plant))
    assert headline(page).startswith("Retune your PID.")
    gain, integral_time = (row(page, name)[0] for name in ("Gain", "Integral time"))
    assert f"a gain of {gain:g}" in page and f"an integral time of {integral_time:g} s" in page
    times = (row(page, f"{name} time")[0] for name in ("Derivative", "Filter"))
    retuned = dpc.PID(gain, integral_time, *times, dt=1)
    assert headline(report_on(under_pid(retuned, plant))) == "Keep your PID."


def test_a_warning_makes_the_verdict_doubtful():
    page = report_on(steps.under_pi(np.repeat([0, 6, 0, -6, 0], 150), play=1.5))
    assert headline(page) == "Do not rely on this controller yet." and "backlash" in page


def test_a_bad_reading_is_shown_as_cut_and_casts_no_doubt():
    u = steps.bumps(80)
    y = steps.oven(u)
    y[200] = -999
    page = report_on(steps.logged(u, y, 0.05))
    assert "spike or an error code at sample 200" in page and "Use " in headline(page)


@needs("chromium")
def test_names_stay_text_and_a_browser_draws_every_picture_at_a_phones_width(tmp_path):
    u = steps.bumps(80)
    page = report_on(steps.logged(u, steps.oven(u), 0.05), names=HOSTILE)
    assert "<img src=x" not in page and dpc.load("log.json").layout.output_names == (HOSTILE[1],)
    assert tomllib.loads(Path("log.toml").read_text(encoding="utf-8"))["inputs"] == [1]
    for picture in re.findall(r'base64,([^"]+)', page):
        assert "温度" in "".join(ElementTree.fromstring(base64.b64decode(picture)).itertext())

    Path("phone.html").write_text(PHONE.format("log.html"))
    flags = "--headless --disable-gpu --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={tmp_path}/profile",
        f"{tmp_path}/phone.html",
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert f"<title>{headline(page)},4,4,0</title>" in shown
