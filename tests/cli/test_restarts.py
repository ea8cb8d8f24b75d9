"""`filter --follow --state`: restarts, kills, what the model file remembers, and the health signal."""

import io
import itertools
import json
import os
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxmhe
from jaxmhe.cli import state_file
from jaxmhe.cli.app import app
from jaxmhe.storage import atomic
from tests.cli.commands import run, table

slow = pytest.mark.slow
MODEL = jaxmhe.ARMAX([1, -0.9], [0, 1], [1, -0.5], jaxmhe.StudentT(3, 0.3), 20.0)
FOLLOW = "filter", "-", "--model", "model.json", "--y", "y", "--u", "u", "--follow"
TIME = "--time", "t"


@pytest.fixture(autouse=True)
def model_file(command_folder):
    jaxmhe.save("model.json", MODEL)


def log(samples=40, gains=1.0, seed=0):
    random = np.random.default_rng(seed)
    u = random.choice([-1.0, 1.0], samples).repeat(5)[:samples]
    y = 20 + lfilter([0, 1], [1, -0.9], gains * u) + lfilter([1, -0.5], [1, -0.9], 0.3 * random.standard_t(3, samples))
    return pd.DataFrame({"t": pd.date_range("2025-03-01 23:50", periods=samples, freq="min"), "y": y.round(3), "u": u})


def lines_of(frame):
    return frame.to_csv(index=False).splitlines(keepends=True)


def answers(lines, *flags):
    """Give the rows without their header, and the messages."""
    result = run(*FOLLOW, *flags, input="".join(lines))
    return result.stdout.splitlines()[1:], result.stderr


@pytest.mark.parametrize(
    "stamps", [lambda t: t, lambda t: t.dt.time, lambda t: 60 * t.index], ids=["date", "clock", "number"]
)
def test_an_outage_is_a_gap(stamps):
    frame = log()
    frame["t"] = stamps(frame["t"])
    header, *rows = lines_of(frame)
    unbroken, _ = answers([header, *rows[:15], *rows[27:]], *TIME, "--sample-time", 60)
    assert len(unbroken) == 40
    for state, flags in (("a", ("--sample-time", 60)), ("b", ())):
        before, _ = answers([header, *rows[:15]], *TIME, *flags, "--state", state)
        after, notes = answers([header, *rows[27:]], *TIME, *flags, "--state", state)
        assert before + after == unbroken
        assert "Filled in 12 dropped samples" in notes


@pytest.mark.parametrize(("flags", "first"), [(TIME, 0), (TIME, 9), ((), 0)])
def test_old_rows_are_skipped_with_a_note(flags, first):
    header, *rows = lines_of(log())
    rows[12] = "no,such,row\n"
    rows[24] = rows[24].rpartition(",")[0] + ",\n"  # its input is held from before the restart
    unbroken, _ = answers([header, *rows], *flags)
    before, _ = answers([header, *rows[:24]], *flags, "--state", "s")
    after, notes = answers([header, *rows[first:]], *flags, "--state", "s")
    assert before + after == unbroken
    assert f"Skipped {24 - first} rows that the state has already seen" in notes


@pytest.mark.parametrize(("flags", "in_one_stream"), [(TIME, False), ((), False), ((), True)])
def test_a_rotated_log_is_taken_once(flags, in_one_stream):
    """Its clock starts again too. `tail -F` carries on across a rotation, and a restart finds only the new file."""
    header, *rows = lines_of(log().assign(t=np.arange(40) % 20))
    if in_one_stream:
        answered = answers([header, *rows[:20], header, *rows[20:30]], "--state", "s")[0]
    else:
        answered = answers([header, *rows[:20]], *flags, "--state", "s")[0]
        answered += answers([header, *rows[20:30]], *flags, "--state", "s")[0]
    answered += answers([header, *rows[20:]], *flags, "--state", "s")[0]
    assert [row.split(",")[-5:] for row in answered] == [row.split(",") for row in answers([header, *rows])[0]]


def test_an_outage_that_is_not_filled_is_reported_once():
    header, *rows = lines_of(log(100))
    assert answers([header, *rows[:15], *rows[27:90], *rows[95:]], *TIME)[1].count("--sample-time") == 1


def test_new_rows_that_look_old_are_taken():
    answers(["y,u\n", "20,0\n", "21,0\n", "20,0\n"], "--state", "a")
    assert len(answers(["y,u\n", "20,0\n", "20,0\n"], "--state", "a")[0]) == 2
    answers(["t,y,u\n", "0,20,0\n", "1,21,0\n"], *TIME, "--state", "b")
    rows, notes = answers(["t,y,u\n", "0,22,0\n", "1,23,0\n"], *TIME, "--state", "b")
    assert len(rows) == 2
    assert "starts again" in notes


@pytest.mark.parametrize("flags", [TIME, ()])
@pytest.mark.parametrize("moment", ["while saving", "before the answer", "after the answer"])
def test_a_kill_between_any_two_steps_leaves_each_row_once(moment, flags, monkeypatch):
    header, *rows = lines_of(log(12))
    unbroken, _ = answers([header, *rows], *flags)
    answered = answers([header, *rows[:5]], *flags, "--state", "s")[0]

    def killed(*_):
        if moment == "while saving":
            Path("s.next").write_bytes(Path("s.next").read_bytes()[:500])
        raise ValueError

    with monkeypatch.context() as patch:
        patch.setattr(
            *((atomic, "move_into_place") if moment == "after the answer" else (state_file, "_write")), killed
        )
        cut_short = run(*FOLLOW, *flags, "--state", "s", input="".join([header, *rows[5:]]), code=1)
    answered += cut_short.stdout.splitlines()[1:]
    assert answered + answers([header, *rows[len(answered) :]], *flags, "--state", "s")[0] == unbroken
    assert sorted(path.name for path in Path().iterdir()) == ["model.json", "s"]


MORTAL_FILES = tuple(f"{os.sep}{name}.py" for name in ("state_file", "atomic", "archives", "follow", "output"))


class Killed(BaseException):
    pass


def run_until_killed(text, flags, lifetime):
    """Append to out.csv. The command dies after so many lines of the code that takes and stores rows."""
    countdown = itertools.count(lifetime, -1)

    def trace(frame, event, _):
        if not frame.f_code.co_filename.endswith(MORTAL_FILES):
            return None
        if event == "line" and not next(countdown):
            raise Killed
        return trace

    Path("in.csv").write_text(text)
    with open("out.csv", "a") as output, redirect_stdout(output), suppress(Killed):
        sys.settrace(trace)
        try:
            app(["filter", "in.csv", *FOLLOW[2:], *flags, "--state", "s"], standalone_mode=False)
        finally:
            sys.settrace(None)
        return False
    return True


@slow
@pytest.mark.parametrize(("flags", "kills"), [(TIME, 200), ((), 50)])
def test_a_stream_that_is_killed_again_and_again_gives_the_rows_of_an_unbroken_one(flags, kills):
    """It is fed either from its start, or from its first row without an answer."""
    header, *rows = lines_of(log(400))
    random = np.random.default_rng(0)

    def written():
        lines = Path("out.csv").read_text().splitlines() if Path("out.csv").exists() else []
        return [line for line in lines if "estimate" not in line]

    for lifetime in [*random.integers(100, 500, kills).tolist(), -1]:
        first = len(written()) * random.integers(2)
        was_killed = run_until_killed("".join([header, *rows[first:]]), flags, lifetime)
        assert was_killed == (lifetime > 0)
    assert written() == answers([header, *rows], *flags)[0]


def test_a_state_outlasts_a_change_of_noise_only_when_asked():
    header, *rows = lines_of(log())
    answers([header, *rows[:20]], "--state", "s")
    jaxmhe.save("model.json", jaxmhe.ARMAX(MODEL.a, MODEL.b, MODEL.c, jaxmhe.StudentT(6, 0.5), 20.0))
    assert "--retuned" in run(*FOLLOW, "--state", "s", input=header, code=1).stderr
    after, _ = answers([header, *rows[20:]], "--state", "s", "--retuned")
    assert_allclose(
        *(pd.read_csv(io.StringIO("\n".join(own)), header=None)[1] for own in (after, answers([header, *rows])[0][20:]))
    )
    jaxmhe.save("model.json", jaxmhe.ARMAX([1, -0.8], MODEL.b, MODEL.c, MODEL.noise, 20.0))
    assert "another model" in run(*FOLLOW, "--state", "s", "--retuned", input=header, code=1).stderr


def test_a_state_from_python_opens_and_the_commands_opens_in_python():
    frame = log()
    estimator = jaxmhe.InfluenceMHE(MODEL, 12)
    jaxmhe.save_state("s", estimator, estimator.catch_up(frame["y"][:20], frame["u"][:20]))
    assert "taken as new" in answers(lines_of(frame[20:39]), "--state", "s")[1]
    _, last = estimator.step(jaxmhe.load_state("s", estimator), *frame.iloc[39, 1:])
    assert_allclose(last.y, estimator.filter(frame["y"], frame["u"]).y[39])


def spiky_log():
    frame = log(500)
    truth = frame["y"] + 0.0
    frame.loc[:, "u"] += 3 * (frame.index < 60)
    start = lfilter([0, 1], [1, -0.9], np.r_[np.full(200, 3.0), 3.0 * (frame.index < 60)])[200:]
    frame["y"] += start + 25 * (np.random.default_rng(1).random(500) < 0.03)
    frame.to_csv("log.csv", index=False)
    return frame, truth + start


@slow
def test_a_new_model_file_brings_the_method_and_the_start():
    _, truth = spiky_log()
    run("fit", "log.csv", "--y", "y", "--u", "u", "--out", "fitted.json")
    assert json.loads(Path("fitted.json").read_text())["estimator"]["method"] == "fault-tolerant"
    whole = table("filter", "log.csv", "--y", "y", "--u", "u")
    live = table("filter", "log.csv", "--model", "fitted.json", "--follow", "--states", "--std")
    assert_allclose(live["estimate"], whole["estimate"], atol=0.05)
    assert np.abs(live["estimate"] - truth).max() < 5
    assert list(live)[:6] == ["measured", "estimate", "prediction", "residual", "x1", "std"]
    assert isinstance(jaxmhe.load_estimator("fitted.json"), jaxmhe.FaultTolerantFilter)
    assert "spike_probability" not in table("filter", "log.csv", "--model", "fitted.json", "--horizon", 5)

    assert "--method influence" in run("export", "fitted.json", "--out", "tank.h", code=1).stderr
    run("export", "fitted.json", "tank.h", "--method", "influence")
    assert 'u[0] is "u".' in Path("tank.h").read_text()


def test_a_settled_start_waits_for_the_first_measurement_across_a_restart():
    frame, _ = spiky_log()
    frame.loc[:1, "y"] = np.nan
    header, *rows = lines_of(frame[:20])
    answers([header, rows[0]], "--settled", "--state", "s")
    live = table(*FOLLOW, "--settled", "--state", "s", input="".join([header, *rows]))
    assert abs(live["estimate"][1] - frame["y"][2]) < 1  # the operating point is 30 away


def test_an_older_model_file_gets_the_warnings_of_a_whole_log():
    frame, _ = spiky_log()
    notes = answers(lines_of(frame[:110]))[1]
    assert notes.count("plain spike(s)") == 1
    assert notes.count("Add --settled") == 1
    assert answers(lines_of(log(110)))[1] == ""


def test_a_halved_gain_is_told_once_and_marked_alike_live_and_whole():
    frame = log(400, gains=np.repeat([1, 0.5], 200))
    result = run(*FOLLOW, input=frame.to_csv(index=False))
    misfit = pd.read_csv(io.StringIO(result.stdout))["misfit"]
    assert 200 < misfit.idxmax() < 230
    assert misfit[230:].all()
    assert result.stderr.count("no longer fit the model") == 1
    header, *rows = lines_of(frame)
    notes = [answers([header, *part], "--state", "s")[1] for part in (rows[:260], rows[260:270])]
    assert ["no longer fit" in note for note in notes] == [True, False]
    assert table(*FOLLOW[:-1], "--misfit", input=frame.to_csv(index=False))["misfit"].equals(misfit)


def test_failed_writes_and_odd_files_get_a_message_with_their_name():
    log().rename(columns={"y": "le\x1bvel"}).to_csv("log.csv", index=False)
    flags = "filter", "log.csv", "--model", "model.json", "--y", 2, "--u", "u"
    run(*flags, "--plot", "plot.svg")
    assert ElementTree.parse("plot.svg").getroot().tag.endswith("svg")
    if Path("/dev/full").exists():
        Path("full.png").symlink_to("/dev/full")
        assert "Cannot write full.png: No space" in run(*flags, "--plot", "full.png", code=1).stderr
    Path("s.next").mkdir()
    assert f"Cannot write {Path('s').resolve()}" in run(*flags, "--follow", "--state", "s", code=1).stderr
    Path("model.json").write_text(Path("model.json").read_text().replace("20.0", "9" * 400))
    assert "model.json is damaged" in run(*flags, code=1).stderr
