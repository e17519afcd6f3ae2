"""The command on files."""

import os
import subprocess
import sys

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from sketchfit._base.times import SECOND, parse_instant
from tests.scenarios import (
    FLAGS,
    MODES,
    ROOT,
    START,
    digests,
    file_digests,
    history,
    rejections,
    run,
    snapshots,
    write_events,
)
from transforms.windowing import panes

EVENTS, ROWS = history(1200, minutes=4)


@pytest.fixture
def command(tmp_path):
    write_events(tmp_path / "events.jsonl", EVENTS)
    return ["--input", tmp_path / "events.jsonl", "--output", tmp_path / "out", *FLAGS]


@pytest.mark.parametrize("mode", MODES)
def test_each_window_has_the_model_of_the_rows_that_remain_in_it(mode, command, tmp_path):
    assert run(*command, *MODES[mode], "--buckets=8192") == 0
    written = snapshots(tmp_path / "out").values()
    assert len(written) == 2 * (6 if mode == "sliding" else 4)
    for snapshot in written:
        start, end = (parse_instant(snapshot["window"][side]) / SECOND for side in ("start", "end"))
        start = START if mode == "cumulative" else start
        rows = [row for row in ROWS if row["shop"] == snapshot["key"] and start <= row["ts"] < end]
        oracle = LogisticRegression(C=np.inf, tol=1e-12).fit([[r["x1"], r["x2"]] for r in rows], [r["y"] for r in rows])
        assert (snapshot["rows"], snapshot["exact"], snapshot["final"]) == (len(rows), True, True)
        assert list(snapshot["coefficients"].values()) == pytest.approx(oracle.coef_[0], abs=1e-5)


def test_order_and_duplicates_change_nothing(tmp_path):
    named = [{"event": number, **event} for number, event in enumerate(EVENTS)]
    again = file_digests(tmp_path, (named + named[::3])[::-1], *FLAGS, "--window=1m", "--event_id_field=event")
    assert again == file_digests(tmp_path, ROWS, *FLAGS, "--window=1m")


def test_a_bad_event_is_kept_and_the_run_goes_on(command, tmp_path, capsys):
    write_events(tmp_path / "events.jsonl", [*ROWS[:100], "{broken", *ROWS[100:200]])
    assert run(*command) == 0
    assert [(each["position"], each["event"]) for each in rejections(tmp_path / "out")] == [({"line": 101}, "{broken")]
    summary = capsys.readouterr().out
    assert "201 read, 200 sketched" in summary
    assert f"1, in {tmp_path}/out/rejected" in summary


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--windw=1m"], "unknown option --windw; did you mean --window?"),
        (["--paralelism=2"], "did you mean --parallelism?"),
        (["--direct_num_workers=many"], "--direct_num_workers"),
        (["--runner=Flunk"], "unknown --runner Flunk"),
        (["stray.csv"], "unexpected argument 'stray.csv'"),
        (["--window=soon"], "--window: 'soon' is not a duration"),
        (["--slide=1m"], "need --window"),
        (["--window=1m", "--time_field="], "--time_field"),
        (["--label=z"], "'z'"),
        (["--input=absent.csv"], "absent.csv"),
        (["--output", os.devnull], "cannot write to --output"),
        (["--input=kafka://nowhere"], "kafka://host:port/topic"),
        (["--input=kafka://me:secret@127.0.0.1:1/t"], "--kafka_config"),
        (["--input=kafka://127.0.0.1:1/t"], "needs --window"),
        (["--publish_to=somewhere"], "--publish_to takes"),
    ],
)
def test_a_wrong_option_is_one_line_and_status_2(flags, complaint, command, capsys):
    assert run(*command, *flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line


def test_an_input_with_no_usable_event_is_one_line_from_a_real_process(command, tmp_path):
    write_events(tmp_path / "events.jsonl", [row | {"x1": None} for row in ROWS[:5]])
    ended = subprocess.run([sys.executable, "-m", "pipeline", *command], cwd=ROOT, capture_output=True, text=True)
    (line,) = [line for line in ended.stderr.splitlines() if not line.startswith("events 5 (")]  # but for progress
    assert ended.returncode == 2
    assert "no usable event" in line
    assert "x1" in line


def test_too_many_windows_are_refused(command, capsys, monkeypatch):
    monkeypatch.setattr(panes, "MAX_WINDOWS", 100)
    assert run(*command, "--window=1s") == 2
    assert capsys.readouterr().err.strip().endswith("or check --time_unit")


def test_other_settings_are_never_mixed_in(command, tmp_path, capsys):
    out = tmp_path / "out"
    assert run(*command, "--window=1m") == 0
    first = snapshots(out)
    (out / "notes.txt").write_text("mine")
    assert run(*command, "--window=60s") == 0
    assert run(*command, "--window=2m") == 2
    assert 'window was "1m", now "2m"' in capsys.readouterr().err
    assert snapshots(out) == first

    assert run(*command, "--window=2m", "--overwrite") == 0
    assert len(snapshots(out)) == 4
    assert (out / "notes.txt").read_text() == "mine"


def test_a_rerun_on_a_changed_file_leaves_nothing_stale(command, tmp_path, capsys):
    write_events(tmp_path / "events.jsonl", [*EVENTS, "{broken"])
    assert run(*command, "--window=1m") == 0
    fewer = [row for row in ROWS if row["ts"] < START + 100]
    write_events(tmp_path / "events.jsonl", fewer)
    assert run(*command, "--window=1m") == 0
    assert "4 of the last run removed" in capsys.readouterr().out
    assert rejections(tmp_path / "out") == []
    assert digests(tmp_path / "out") == file_digests(tmp_path, fewer, *FLAGS, "--window=1m")


def test_flags_override_a_toml_file(command, tmp_path):
    (tmp_path / "job.toml").write_text(
        f"""input = "{tmp_path}/events.jsonl"
        label = "y"
        features = ["x1", "x2"]
        time_field = "ts"
        window = "2m"
        cumulative = true
        l2 = 0.5
        direct_num_workers = 1
        [categorical]
        shop = ["north", "São/Paulo"]"""
    )
    assert run("--window=1m", "--no-cumulative", "--config", tmp_path / "job.toml", "--output", tmp_path / "out") == 0
    flags = ["--label=y", "--features=x1,x2", "--time_field=ts", "--window=1m", "--categorical=shop=north,São/Paulo"]
    file_digests(tmp_path, EVENTS, *flags, "--l2=0.5")
    assert snapshots(tmp_path / "out") == snapshots(tmp_path / "reference")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [("windw = 1", "--window?"), ("window = ", "not TOML"), ("cumulative = 'no'", "true or false"), ("[run]", "table")],
)
def test_a_wrong_toml_file_is_refused(text, complaint, command, tmp_path, capsys):
    (tmp_path / "job.toml").write_text(text)
    assert run(*command, "--config", tmp_path / "job.toml") == 2
    assert complaint in capsys.readouterr().err


@pytest.mark.slow
def test_keys_need_not_fit_the_locale(command, tmp_path):
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for _ in range(2):  # the second run must know the first one's folders
        subprocess.run([sys.executable, "-m", "pipeline", *command], cwd=ROOT, env=environment, check=True)
    assert digests(tmp_path / "out") == file_digests(tmp_path, EVENTS, *FLAGS)


def test_help_is_short_and_ours(capsys):
    with pytest.raises(SystemExit, match="0"):
        run("--help")
    text = capsys.readouterr().out
    assert len(text.splitlines()) < 55
    assert "--window" in text
    assert "--job_endpoint" not in text


def test_the_demo_runs_without_opening_a_connection(tmp_path):
    script = """if True:
        import os, sys
        def forbid(event, arguments):
            if event in ("socket.connect", "socket.getaddrinfo", "socket.sendto"):
                print("network:", event, arguments, flush=True)
                os._exit(9)
        sys.addaudithook(forbid)
        from pipeline.cli import main
        sys.exit(main(["--runner=DirectRunner"]))"""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    ended = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stdout + ended.stderr
    written = snapshots(tmp_path / "output").values()
    assert {snapshot["exact"] for snapshot in written} == {True, False}
    assert all(snapshot["warnings"] == [] for snapshot in written)
    ratios = [float(line.split()[-1]) for line in ended.stdout.splitlines() if line.startswith("2")]
    assert len(ratios) == len(written) > 3
    assert all(1 <= ratio < 1.05 for ratio in ratios)


def test_help_loads_neither_numba_nor_beam():
    script = "import sys, pipeline.cli as cli\ntry: cli.main(['--help'])\n"
    script += "finally: print({'numba', 'apache_beam'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).endswith("set()\n")


def test_a_run_on_local_files_loads_no_optional_package_and_no_compiler(tmp_path):
    source = write_events(tmp_path / "in.jsonl", history(200, minutes=1)[0])
    flags = ["--input", source, *FLAGS, "--features=x1,shop", "--hashed=shop=4"]
    assert run(*flags, "--output", tmp_path / "here") == 0  # which also compiles what is not cached
    script = "import sys, pipeline.cli as cli; cli.main(); "
    script += "print({'pandas', 'numba.np.linalg', 'apache_beam.ml'} & set(sys.modules))"
    command = [sys.executable, "-c", script, *flags, "--output", tmp_path / "alone"]
    assert subprocess.check_output(command, cwd=ROOT, text=True).endswith("set()\n")
    assert snapshots(tmp_path / "alone") == snapshots(tmp_path / "here")


@pytest.mark.parametrize(
    "wrong", ["--retain=banana", "--fanout=-3", "--idle_timeout=0", "--grace=x", "--disorder=x", "--early=x"]
)
def test_a_streams_option_is_checked_on_files_too(wrong, tmp_path, capsys):
    source = write_events(tmp_path / "in.jsonl", history(50, minutes=1)[0])
    assert run("--input", source, "--output", tmp_path / "out", *FLAGS, wrong) == 2
    assert wrong.partition("=")[0] in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_streams_valid_options_are_accepted_on_files(tmp_path):
    options = "--retain=3d", "--fanout=3", "--allowed_lateness=1m", "--grace=1s", "--early=5s", "--disorder=0"
    assert file_digests(tmp_path, history(50, minutes=1)[0], *FLAGS, *options)
