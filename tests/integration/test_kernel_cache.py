"""The kernels give the same digest when compiled for any processor, and stay cached where nothing can be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sketchfit
from tests.scenarios import ROOT
from tests.sketchfit.sketch.test_guide import examples
from tests.tables import generate, sketch_of

SCRIPT = """
import sys
from sketchfit._sketch import update
from sketchfit._sketch.sketch import Sketch
(sketch := Sketch.from_wire(sys.stdin.buffer.read())).outgrow()
print(sketch.digest, len(update._add_rows.stats.cache_hits))
"""


@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic"}])
def test_a_read_only_install_without_a_home_compiles_once(tmp_path, processor):
    install, temporary = tmp_path / "install", tmp_path / "temporary"
    shutil.copytree(Path(sketchfit.__file__).parent, install / "sketchfit", ignore=lambda *_: ["__pycache__"])
    blocked = install / "sketchfit" / "_sketch" / "__pycache__"
    blocked.touch()  # a file in the folder's place stops root too
    temporary.mkdir()
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")} | processor
    env |= {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(temporary)}
    sketch = sketch_of(*generate("cauchy", True, 500, 9))
    command = [sys.executable, "-c", SCRIPT]
    runs = [subprocess.check_output(command, input=sketch.to_wire(), env=env, cwd=install).decode() for _ in range(2)]
    assert [run.split() for run in runs] == [[sketch.digest, "0"], [sketch.digest, "1"]]
    assert list(temporary.rglob("update*.nbi"))


def test_moments_and_guides_for_a_generic_processor_obey_the_laws_and_give_the_same_bits(tmp_path):
    script = f"import sys; from {examples.__module__} import examples; sys.stdout.buffer.write(examples())"
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", script], env=env, cwd=ROOT) == examples()
