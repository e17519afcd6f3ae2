"""The ways to a model, on arrays, through the functions that the command calls. Each gives a model for each window."""

import tempfile
from functools import partial
from itertools import pairwise

import numpy as np

from sketchfit._base.limits import MOST_PASSES
from sketchfit._base.times import SECOND
from sketchfit._base.windows import Windows
from sketchfit._pilots.earlier import EarlierPilots
from sketchfit._regression.model import analyse, fit_sketch
from sketchfit._regression.pilots import pilot_of
from sketchfit._regression.precision import excess_loss_of, needs_another_pass
from sketchfit._regression.union import fit_union
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Counts, Part
from sketchfit._stream.parts import fold, sum_of
from tests.tables import USELESS, analysis_of, inserts, without_moments

_MEMORY, _BATCH = 600 * 10**6, 20_000


def spans(case, most, least_rows=1):
    return list(pairwise(np.linspace(0, len(case), min(most, len(case) // least_rows) + 1).astype(int).tolist()))


def stream_windows(case):
    return spans(case, 12, 80_000)


def _shape(case, seed):
    names = [f"x{at}" for at in range(case.features.shape[1])]
    return Shape(names, logistic=case.options.logistic, weighted=case.weights is not None, seed=seed)


def _rows(case, start, end):
    some = case[start:end]
    return inserts(some.features, some.targets, some.weights, start)


def _sketch(case, seed, span, pilot=None):
    (sketch := Sketch(_shape(case, seed))).follow([pilot] if pilot else [])
    sketch.apply(_rows(case, *span))
    return sketch


def _in_passes(case, seed, span):
    sketch, excess = _sketch(case, seed, span), None
    for passes in range(1, MOST_PASSES + 1):
        analysis = analyse(sketch, case.options)
        if passes == MOST_PASSES or not needs_another_pass(analysis, passes, excess):
            return sketch, analysis.model
        sketch, excess = _sketch(case, seed, span, pilot_of(analysis, "", True)), excess_loss_of(analysis)


def _merged(case, parts):
    whole = analyse(sum(parts[1:], parts[0]), case.options)
    if not needs_another_pass(whole, 1, None):
        return [whole.model]
    return [fit_union(whole, lambda: ((part, 1) for part in parts), _MEMORY)[0].model]


def _streamed(case, seed, cumulative):
    shape, windows, models = _shape(case, seed), Windows("1s", cumulative=cumulative), []
    with tempfile.TemporaryDirectory() as folder:
        pilots = EarlierPilots(folder, shape, case.options, windows, retain=10**18)
        for number, (first, last) in enumerate([(0, len(case))] if cumulative else stream_windows(case)):
            choose, pile = partial(pilots.of_windows, None, [number * SECOND]), []
            for start in range(first, last, _BATCH):
                rows = _rows(case, start, min(start + _BATCH, last))
                pile.append(Part(rows, Counts(len(rows))))
                pile = [fold(pile, shape, choose)] if len(pile) > 3 else pile
            pilots.learn(None, number * SECOND, analysis := analyse(sum_of(pile, shape, choose), case.options))
            models.append(analysis.model)
    return models


def _with_useless_pilot(way, case, seed):
    some = case[np.random.default_rng(seed).choice(len(case), 20_000, replace=False)]
    pilot = pilot_of(analysis_of(*USELESS[way](some.features, some.targets), case.options, some.weights), "")
    return [fit_sketch(_sketch(case, seed, (0, len(case)), pilot), case.options)]


def _one_pass(case, seed, change=lambda sketch: sketch):
    return [fit_sketch(change(_sketch(case, seed, (0, len(case)))), case.options)]


BY_DEFAULT = {"Without moments": partial(_one_pass, change=without_moments), "One pass": _one_pass}
PRECISE = {
    "A file": lambda case, seed: [_in_passes(case, seed, (0, len(case)))[1]],
    "Merge of 100": lambda case, seed: _merged(
        case, [_sketch(case, seed, span) for span in spans(case, max(100, len(case) // 32_000))]
    ),
    "Merge of 12": lambda case, seed: _merged(
        case, [_in_passes(case, seed, span)[0] for span in spans(case, 12, 40_000)]
    ),
    "Fixed windows": partial(_streamed, cumulative=False),
    "Cumulative": partial(_streamed, cumulative=True),
}
WITH_USELESS_PILOTS = {way.capitalize(): partial(_with_useless_pilot, way) for way in USELESS}
