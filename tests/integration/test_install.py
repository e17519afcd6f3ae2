"""The base install, outside the checkout."""

import subprocess
import sys

import pytest
from uv import find_uv_bin

from tests.scenarios import ROOT, snapshots


def uv(*words):
    subprocess.run([find_uv_bin(), "--quiet", *words], check=True)


@pytest.mark.parametrize("form", ["wheel", "git"])
def test_the_demo_runs_from_an_install(form, tmp_path):
    package = f"sketchfit @ git+file://{ROOT}"
    if form == "wheel":
        uv("build", "--wheel", "--out-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    uv("venv", "--python", sys.executable, tmp_path / "env")
    uv("pip", "install", "--python", tmp_path / "env", package)

    def sketchfit(*words):
        return subprocess.run([tmp_path / "env/bin/sketchfit", *words], cwd=tmp_path, capture_output=True, text=True)

    demo = sketchfit()
    assert demo.returncode == 0, demo.stderr
    assert {snapshot["status"] for snapshot in snapshots(tmp_path / "output").values()} == {"ok"}
    assert "dep_delay" in sketchfit("show", "output").stdout
    stream = sketchfit("--input=kafka://127.0.0.1:19092/t", "--label=y", "--features=x", "--window=1m")
    assert stream.returncode == 2
    assert "the kafka extra" in stream.stderr
