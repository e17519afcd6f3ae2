"""Another process, with its own hash seed, thread count and order of rows, gives the same model bit for bit."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sketchfit._regression.model import fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from tests.tables import generate, inserts


def models(shuffle):
    for options in (FitOptions(), FitOptions("l1")):
        rows = inserts(*generate("student", options.logistic, 50_000, 40))
        sketch = Sketch(Shape([f"x{column}" for column in range(40)], logistic=options.logistic))
        for piece in np.array_split(np.random.default_rng(shuffle).permutation(len(rows)), 1 + shuffle):
            sketch.apply(rows[piece])
        yield fit_sketch(sketch, options).to_dict()


@pytest.mark.slow
def test_separate_processes_agree_and_do_not_import_beam():
    script = f"from {__name__} import *; print(json.dumps([*models(int(sys.argv[1])), 'apache_beam' in sys.modules]))"
    expected = [*models(0), False]
    for number in ("1", "2"):
        env = os.environ | dict.fromkeys(("PYTHONHASHSEED", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), number)
        printed = subprocess.check_output(
            [sys.executable, "-c", script, number], env=env, cwd=Path(__file__).parents[3]
        )
        assert json.loads(printed) == expected
