"""A seeded generator of regression problems. A problem is ordinary unless it has one of the named difficulties."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

LARGE = 32_768
"""Beyond so many changes, a window is sketched."""
LOG_LINK = ("poisson", "gamma", "tweedie")

_LOSSES = {"logistic": 5, "squared": 5, "l1": 2, "quantile": 2, "poisson": 2, "gamma": 1, "tweedie": 1}
_USUAL_COLUMNS = {
    "normal": lambda rng, rows: rng.normal(size=rows),
    "uniform": lambda rng, rows: rng.random(rows),
    "binary": lambda rng, rows: 1.0 * (rng.random(rows) < rng.choice([0.5, 0.5, 0.3, 0.2])),
    "rating": lambda rng, rows: 1.0 * rng.integers(1, 6, rows),
    "count": lambda rng, rows: 1.0 * rng.poisson(3, rows),
    "a little skewed": lambda rng, rows: rng.gamma(3, size=rows),
}
_HARD_COLUMNS = {
    "skewed feature": lambda rng, rows: rng.lognormal(0, rng.uniform(0.8, 1.6), rows),
    "heavy-tailed feature": lambda rng, rows: rng.standard_t(rng.uniform(1.5, 3), rows),
    "rare flag": lambda rng, rows: 1.0 * (rng.random(rows) < 10 ** rng.uniform(-3.5, -1.3)),
    "small group": lambda rng, rows: 1.0 * (rng.random(rows) < rng.uniform(0.01, 0.06)),
    "mostly zero feature": lambda rng, rows: rng.lognormal(size=rows) * (rng.random(rows) < 0.1),
    "outliers": lambda rng, rows: rng.normal(size=rows) * np.where(rng.random(rows) < 3 / rows, 1e3, 1),
}
_USUAL_NOISE = {
    "normal": lambda rng, rows: rng.normal(size=rows),
    "Laplace": lambda rng, rows: rng.laplace(size=rows),
    "logistic": lambda rng, rows: rng.logistic(size=rows),
    "skewed": lambda rng, rows: rng.gamma(4, size=rows),
}
_HARD_NOISE = {
    "revenue": lambda rng, rows: rng.lognormal(0, rng.uniform(1, 2), rows) * (rng.random(rows) < rng.uniform(0.03, 1)),
    "few buyers": lambda rng, rows: (
        rng.gamma(rng.uniform(1, 8), 5, rows) * (rng.random(rows) < 10 ** rng.uniform(-2.3, -1))
    ),
    "conversions": lambda rng, rows: 1.0 * (rng.random(rows) < 10 ** rng.uniform(-2.5, -1)),
    "heavy-tailed noise": lambda rng, rows: rng.standard_t(rng.uniform(1.5, 3), rows),
}
_DIFFICULTIES = [*_HARD_COLUMNS, "nearly collinear", "powers", "dependent", "uneven weights", *["hard target"] * 4]


@dataclass
class Problem:
    seed: int
    options: dict
    """As `Sketch.fit` takes them."""
    door: str
    """How it is fitted: "python", "command", "precise" or "merge"."""
    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None
    exposures: np.ndarray | None
    deleted: int
    """So many other rows are inserted and deleted again."""
    difficulties: list = field(default_factory=list)
    clusters: np.ndarray | None = None
    """Each row's cluster, if the errors are by cluster."""
    levels: np.ndarray | None = None
    """Each row's level, if those are absorbed."""

    @property
    def is_large(self):
        return len(self.targets) + 2 * self.deleted > LARGE

    @property
    def groups(self):
        given = {"cluster_field": self.clusters, "absorb": self.levels}
        return {option: own for option, own in given.items() if own is not None}

    def __str__(self):
        extras = ["weights"] * (self.weights is not None) + ["exposure"] * (self.exposures is not None)
        extras += [f"{len(np.unique(own))} {name}" for name, own in self.groups.items()]
        options = [f"{name}={value}" for name, value in self.options.items()]
        rows, width = self.features.shape
        return ", ".join([f"{self.seed}: {rows} x {width}", self.door, *options, *extras, *self.difficulties])


def problem_of(seed, most_rows=1_000_000):
    """Half of the problems are large, and half are given difficulties. The largest are rare, since they take long."""
    rng = np.random.default_rng([seed, 1])
    is_large, place = rng.random() < 0.5, rng.random()
    rows = round(LARGE * (most_rows / LARGE) ** place**2.5 if is_large else 20 * (LARGE / 20) ** place)
    width = int(rng.choice([1, 1, 2, 2, 3, 3, 4, 5, 6, 8, 12, 20]))
    width = min(width, rows // 5, 6_000_000 // rows)
    options = _options(rng)
    wanted = set(rng.choice(_DIFFICULTIES, rng.choice([0, 0, 0, 1, 1, 2])).tolist())
    if is_experiment := rng.random() < 0.12:
        wanted = {"small group", "hard target"}
    features, effects = _features(rng, rows, width, wanted, options, is_experiment)
    difficulties = sorted(wanted - {"hard target"})

    loss = options["loss"]
    exposures = rng.uniform(0.05, 1, rows) if loss in LOG_LINK and rng.random() < 0.5 else None
    targets, difficulty = _targets(rng, loss, effects, exposures, "hard target" in wanted)
    weights = [None, None, None, None, 1.0 * rng.integers(1, 5, rows), rng.uniform(0.5, 2, rows)][rng.integers(6)]
    if "uneven weights" in wanted:
        weights = rng.lognormal(0, rng.uniform(1, 2), rows)

    telling = min(np.count_nonzero(targets), rows - targets.sum()) if loss == "logistic" else np.count_nonzero(targets)
    difficulties += [difficulty] * bool(difficulty) + ["few rows"] * bool(telling < 50 * (1 + features.shape[1]))
    difficulties += ["far quantile"] * (abs(options.get("quantile", 0.5) - 0.5) > 0.3)
    deleted = int(rows * rng.choice([0, 0, 0.01, 0.3]))
    door = str(rng.choice(["python"] * 5 + ["command", "precise", "precise", "precise", "merge"]))
    if rows + 2 * deleted <= LARGE and rng.random() < 0.8:
        door = "python"
    return _with_groups(Problem(seed, options, door, features, targets, weights, exposures, deleted, difficulties))


def _with_groups(problem):
    """Some problems get features of few values, some get clusters, and some of least squares get absorbed levels."""
    rng, rows, options = np.random.default_rng([problem.seed, 2]), len(problem.targets), problem.options
    if rng.random() < 0.15 and not {"nearly collinear", "powers", "dependent"} & {*problem.difficulties}:
        steps = max(2, int(4000 ** (1 / problem.features.shape[1])))
        ranks = stats.rankdata(problem.features, "min", axis=0).astype(int) - 1
        coarse = np.take_along_axis(np.sort(problem.features, axis=0), ranks - ranks % (rows // steps + 1), axis=0)
        problem.features = np.where(np.ptp(coarse, axis=0) > 0, coarse, problem.features)
        problem.exposures = None if problem.exposures is None else np.ceil(2 * problem.exposures) / 2
    # Rows of one group are alike in their target, or in their first feature too.
    likeness = stats.rankdata(problem.targets) + rng.integers(2) * stats.rankdata(problem.features[:, 0])
    count = max(round(np.exp(rng.uniform(np.log(10), np.log(rows / 2 + 10)))), 2)
    places = stats.rankdata(likeness + rng.normal(0, rng.choice([0.5, 2, 10]) * rows, rows), "ordinal") / (rows + 1)
    groups = (count * places ** rng.choice([1, 1, 0.5])).astype(int)
    if options["loss"] == "squared" and "standardize" not in options and rng.random() < 0.3:
        problem.levels = groups
        problem.clusters = groups // rng.choice([1, 3]) if options.pop("robust_errors", False) else None
    elif "variance_penalty" not in options and rng.random() < 0.2:
        problem.clusters = groups
    if problem.groups and count < 90:
        problem.difficulties.append("few groups")
    return problem


def _options(rng):
    options = {"loss": str(rng.choice([name for name, times in _LOSSES.items() for _ in range(times)]))}
    if options["loss"] == "quantile":
        options["quantile"] = float(rng.choice([0.1, 0.25, 0.4, 0.75, 0.9, 0.97]))
    if options["loss"] == "tweedie":
        options["power"] = float(rng.choice([1.2, 1.5, 1.8]))
    if rng.random() < 0.4:
        options["robust_errors"] = True
    penalties = [[], [], [], [], [], [], ["l2"], ["l2"], ["lasso"], ["l2", "lasso"]][rng.integers(10)]
    options |= {name: float(f"{10 ** rng.uniform(-5, -1.7):.1g}") for name in penalties}
    if penalties and rng.random() < 0.6:
        options["standardize"] = True
    if options["loss"] == "logistic" and rng.random() < 0.06:
        options["variance_penalty"] = 0.3
    return options


def _features(rng, rows, width, wanted, options, is_experiment):
    """The features in their own units, and each one's effect on each row, which has a usual size of 1."""
    columns = [_pick(rng, _USUAL_COLUMNS)(rng, rows) for _ in range(width)]
    if is_experiment:  # it has only groups
        groups = rng.choice(width, rows, p=(shares := 1 / np.arange(1, width + 1)) / shares.sum())
        columns = [1.0 * (groups == group) for group in range(1, width)]
    if not is_experiment and width > 2 and rng.random() < 0.3:
        columns[1] = columns[1] + 2 * columns[0]
    if not is_experiment and width > 3 and rng.random() < 0.3:
        levels = rng.choice(4, rows, p=[0.4, 0.25, 0.2, 0.15])
        columns[-3:] = [1.0 * (levels == level) for level in (1, 2, 3)]
    columns += [_HARD_COLUMNS[name](rng, rows) for name in sorted(wanted & _HARD_COLUMNS.keys())]
    effects = np.column_stack([(each - np.median(each)) / (np.abs(each - each.mean()).mean() or 1) for each in columns])
    effects = np.clip(effects, -5, 5) if options["loss"] in LOG_LINK else np.clip(effects, -30, 30)

    is_penalised_in_own_units = ("l2" in options or "lasso" in options) and "standardize" not in options
    if rng.random() < 0.3 and not is_penalised_in_own_units:
        columns = [(each + rng.choice([0, 0, 2000, 1.7e6])) * 10.0 ** rng.integers(-5, 6) for each in columns]
    if "nearly collinear" in wanted:
        columns.append(columns[0] + columns[0].std() * 10 ** rng.uniform(-8, -2) * rng.normal(size=rows))
    if "powers" in wanted:
        start, span, degree = [(2015, 10, 3), (2015, 10, 2), (1950, 70, 4), (3, 6, 8), (0, 1, 7)][rng.integers(5)]
        place = rng.random(rows)
        columns += [(start + span * place) ** power for power in range(1, degree + 1)]
        effects = np.column_stack([effects, np.sin(6 * place)])
    if "dependent" in wanted:
        columns.append(0.3 * columns[0] - 2 * columns[-1] if rng.random() < 0.7 else np.full(rows, 7.0))
    return np.column_stack(columns), effects


def _targets(rng, loss, effects, exposures, is_hard):
    """The targets, and the name of their difficulty if they have one."""
    rows, width = effects.shape
    signal = effects @ (rng.normal(size=width) * (rng.random(width) < 0.8)) / np.sqrt(width)
    if loss == "logistic":
        rate = 1 / rng.choice([200, 700, 3000]) if is_hard else rng.choice([0.5, 0.3, 0.1, 0.03])
        odds = signal * rng.choice([0.3, 0.7, 1.2]) + np.log(rate / (1 - rate))
        return 1.0 * (odds + rng.logistic(size=rows) > 0), is_hard and "rare events"
    if loss in LOG_LINK:
        difficulty = is_hard and str(rng.choice(["overdispersion", "rare events"][: 1 + (loss != "gamma")]))
        means = np.exp(0.35 * signal) * (0.003 if difficulty == "rare events" else rng.choice([0.5, 2, 40]))
        means *= 1 if exposures is None else exposures
        means *= rng.lognormal(0, rng.uniform(0.5, 1.5), rows) if difficulty == "overdispersion" else 1
        counts = 1.0 * rng.poisson(means)
        amounts = rng.gamma(3, 300 * means) if loss == "gamma" else rng.gamma(2 * counts, 450)
        return counts if loss == "poisson" else amounts, difficulty

    difficulty = is_hard and str(rng.choice([*_HARD_NOISE, "revenue", "whole numbers", "spread by feature"]))
    noise = _HARD_NOISE.get(difficulty, _pick(rng, _USUAL_NOISE))(rng, rows)
    if difficulty == "conversions":
        return noise, difficulty
    if difficulty in ("revenue", "few buyers"):
        return noise * np.exp(0.1 * np.clip(signal, -9, 9)), difficulty
    if difficulty == "spread by feature":
        noise *= 0.2 + np.abs(effects[:, -1])
    elif rng.random() < 0.3:
        noise *= 1 + 0.5 * (effects[:, 0] > 0)
    targets = signal * rng.choice([0.1, 1, 3]) + noise
    return targets.round() if difficulty == "whole numbers" else (targets + 50) * 10.0 ** rng.integers(
        -2, 5
    ), difficulty


def _pick(rng, choices):
    return choices[rng.choice(list(choices))]
