"""A fit on all of a problem's rows that shares no code with sketchfit.

The losses are statsmodels' families, and what is not smooth is solved by Clarabel. Both work on an orthonormal basis of
the features, which is applied in extended precision where they are nearly collinear.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import clarabel
import numpy as np
import scipy.linalg
import statsmodels.api as sm
from scipy import sparse, special, stats
from sklearn.metrics import roc_auc_score
from statsmodels.regression.quantile_regression import hall_sheather

from tests.generated.problems import LOG_LINK

_LINEAR_PROGRAM_ROWS = 3000


@dataclass
class Answer:
    parameters: np.ndarray
    """The intercept, then the coefficients."""
    errors: np.ndarray
    """Their standard errors."""
    objective: float


def _within_levels(problem):
    """The same problem, with each level's means replaced by those of all rows."""
    weights = np.ones(len(problem.levels)) if problem.weights is None else problem.weights
    _, firsts, levels = np.unique(problem.levels, return_index=True, return_inverse=True)
    columns = np.column_stack([problem.features, problem.targets])
    within = columns - columns[firsts][levels]
    within -= (np.array([np.bincount(levels, weights * each) for each in within.T]) / np.bincount(levels, weights)).T[
        levels
    ]
    columns = within.astype(np.longdouble) + np.average(columns.astype(np.longdouble), axis=0, weights=weights)
    return replace(problem, features=columns[:, :-1].astype(float), targets=columns[:, -1].astype(float))


class Oracle:
    def __init__(self, problem, kept=None):
        """Only the features that are `kept` get a coefficient."""
        self.first_rows = np.insert(problem.features[:8], 0, 1, axis=1)
        problem = problem if problem.levels is None else _within_levels(problem)
        self.problem, self.options, self.targets = problem, problem.options, problem.targets
        self.is_robust = bool(self.options.get("robust_errors")) or problem.clusters is not None
        self.loss, rows = self.options["loss"], len(problem.targets)
        self.kept = np.append(True, np.ptp(problem.features, axis=0) > 0 if kept is None else kept)
        self.weights = np.ones(rows) if problem.weights is None else problem.weights
        self.total = self.weights.sum()
        self.shares = self.weights / self.total
        self.offsets = 0 if problem.exposures is None else np.log(problem.exposures)
        self.level = {"l1": 0.5}.get(self.loss, self.options.get("quantile"))
        self.steepness = 2 if self.loss == "l1" else 1

        self.centres = np.append(0, np.median(problem.features[:999], axis=0))
        self.design = np.column_stack([np.ones(rows), problem.features]) - self.centres
        deviations = np.sqrt(self.shares @ (self.design - self.shares @ self.design) ** 2)
        units = np.append(0, deviations[1:] if self.options.get("standardize") else np.ones(len(deviations) - 1))
        self.ridge, self.lasso = self.options.get("l2", 0) * units**2, self.options.get("lasso", 0) * units * self.kept

    def answer(self):
        rows, to_input = self._orthonormal(self.kept)
        solution = (self._smooth if self.level is None else self._quantile)(rows, to_input)
        linear, centred = rows @ solution + self.offsets, (to_input @ solution).astype(float)
        spread = np.sqrt(self.shares @ self.design**2)
        unit = 1 if self.loss in ("logistic", *LOG_LINK) else np.abs(self.targets - linear).mean()
        is_zero = (self.lasso > 0) & (np.abs(centred) * spread < 1e-7 * unit)
        centred[is_zero] = 0
        parameters = np.append(centred[0] - centred @ self.centres, centred[1:])
        return Answer(parameters, self.errors(linear, self.kept & ~is_zero), self._objective(linear, centred))

    def linear(self, parameters):
        centred = np.asarray(parameters, np.longdouble).copy()
        centred[0] += centred @ self.centres
        return (self.design @ centred).astype(float) + self.offsets

    def objective(self, parameters):
        return self._objective(self.linear(parameters), parameters)

    def quality(self, parameters):
        """Every figure of a snapshot's `quality`, and `mu_lower_bound`, for a model with these parameters."""
        linear, constant = self.linear(parameters), self._constant
        figures = {
            "loss": self.shares @ self._losses(linear),
            "intercept_only_loss": self.shares @ self._losses(constant + self.offsets + 0 * linear),
            "constant": constant,
            "weight": self.total,
        }
        if self.loss == "logistic":
            margins = self.weights * linear * (2 * self.targets - 1)
            sides = margins[margins > 0].sum(), -margins[margins < 0].sum()
            figures["mu_lower_bound"] = max(sides) / min(sides) if min(sides) else np.nan
            return figures | {"auc": roc_auc_score(self.targets, linear, sample_weight=self.weights)}
        means = np.exp(linear) if self.loss in LOG_LINK else linear
        if self.loss in LOG_LINK:
            figures["dispersion"] = self._pearson(means, 1 + np.count_nonzero(parameters[1:]))
        return figures | {"mean_absolute_error": self.shares @ np.abs(self.targets - means)}

    def errors(self, linear, free, side=None, sums=None):
        """The sandwich. The rows that a quantile's fit passes through count as lying on this `side`, or on both.

        With `sums`, they are the errors of the sums of parameters that have these lines of weights.
        """
        rows, to_input = self._orthonormal(free)
        is_robust, (size, width) = self.is_robust, rows.shape
        if self.level is not None:
            noise, bends = self._quantile_terms(linear, is_robust, side)
            scores, hessian = rows * np.sqrt(noise)[:, None], _gram(rows, self.shares * bends)
        else:
            scores, hessian = self._scores_and_hessian(rows, linear, expected=not is_robust)
            scores, noise = scores - self.shares @ scores, self._derivatives(linear, expected=True)[1]
        if self.problem.clusters is not None:
            scatter = self._by_cluster(rows, linear)
        elif is_robust:
            scatter = _gram(scores, self.shares**2) * (size / (size - width) if self.loss == "squared" else 1)
        elif self.options.get("variance_penalty"):
            scatter = _gram(scores, self.shares) / self.total
        else:
            has_scale = self.loss in ("squared", "gamma", "tweedie")
            scale = self._pearson(self._family.link.inverse(linear), width + self._lost_freedom) if has_scale else 1
            scatter = _gram(rows, self.shares * noise) * scale / self.total
        penalty, uncentred = to_input.astype(float), to_input.copy()
        uncentred[0] -= self.centres @ to_input
        if sums is not None:
            uncentred, free = sums @ uncentred, ~sums[:, ~free].any(axis=1)
        bread = uncentred.astype(float) @ np.linalg.pinv(np.nan_to_num(hessian) + _gram(penalty, self.ridge), 0)
        return np.where(free, np.sqrt(np.einsum("ij,jk,ik->i", bread, scatter, bread)), np.nan)

    @cached_property
    def _is_alone(self):
        """Marks the rows that are alone in their absorbed level. They do not count for the errors."""
        levels = self.problem.levels
        return np.zeros(len(self.targets), bool) if levels is None else np.bincount(levels)[levels] == 1

    @cached_property
    def _lost_freedom(self):
        levels = self.problem.levels
        return 0 if levels is None else self.weights @ self._is_alone + len(np.unique(levels[~self._is_alone])) - 1

    def _by_cluster(self, rows, linear):
        if self.level is None:
            slopes = self._derivatives(linear)[0]
        else:
            is_on = np.abs(self.targets - linear) <= 1e-6 * np.median(np.abs(self.targets - linear))
            slopes = self.steepness * ~is_on * ((self.targets < linear) - self.level)
        clusters, counted = np.unique(self.problem.clusters[~self._is_alone], return_inverse=True)[1], ~self._is_alone
        scores = np.column_stack([np.bincount(clusters, each) for each in (rows.T * self.shares * slopes)[:, counted]])
        scores -= np.outer(np.bincount(clusters) / len(clusters), scores.sum(axis=0))
        count, size = np.float64(len(scores)), len(clusters)
        return scores.T @ scores * count / (count - 1) * (size - 1) / (size - rows.shape[1])

    def _orthonormal(self, free):
        """The rows in a basis of the `free` columns, and the matrix that leads back to the centred features."""
        design = self.design[:, free]
        lengths = np.sqrt(self.shares @ design**2)
        lengths[lengths == 0] = 1
        floor = (self.ridge[free] / lengths**2 + 1e-20 * (self.lasso[free] > 0)) ** 0.5
        triangle = np.linalg.qr(np.vstack([design * np.sqrt(self.shares)[:, None] / lengths, np.diag(floor)]), "r")
        inverse = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))
        to_input = np.zeros((len(free), len(triangle)), np.longdouble)
        to_input[free] = inverse / lengths[:, None]
        precision = np.longdouble if np.abs(inverse).max() > 1e3 else float
        return (design @ to_input[free].astype(precision)).astype(float), to_input

    @cached_property
    def _family(self):
        families = sm.families
        if self.loss == "tweedie":
            return families.Tweedie(var_power=self.options["power"])
        kinds = {"logistic": families.Binomial, "squared": families.Gaussian, "poisson": families.Poisson}
        return kinds[self.loss]() if self.loss in kinds else families.Gamma(families.links.Log())

    def _losses(self, linear):
        if self.level is not None:
            return self.steepness * (self.targets - linear) * (self.level - (self.targets < linear))
        if self.loss == "logistic":  # the family clips its probabilities
            return -special.log_expit(linear * (2 * self.targets - 1))
        if self.loss == "gamma":  # and this one its ratios
            return self.targets * np.exp(-linear) - np.log(self.targets) + linear - 1
        return self._family._resid_dev(self.targets, self._family.link.inverse(linear)) / 2

    def _objective(self, linear, parameters):
        losses, sizes = self._losses(linear), np.abs(np.asarray(parameters, float))
        mean = self.shares @ losses
        spread = self.options.get("variance_penalty", 0) * self.shares @ (losses - mean) ** 2
        return mean + (spread + self.ridge @ sizes**2) / 2 + self.lasso @ sizes

    def _pearson(self, means, parameters):
        return self.weights @ ((self.targets - means) ** 2 / self._family.variance(means)) / (self.total - parameters)

    def _derivatives(self, linear, expected=False):
        if self.loss == "logistic":
            return special.expit(linear) - self.targets, special.expit(linear) * special.expit(-linear)
        if self.loss == "squared":
            return linear - self.targets, np.ones(len(linear))
        power, means = {"poisson": 1, "gamma": 2}.get(self.loss) or self.options["power"], np.exp(linear)
        slopes = (means - self.targets) * means ** (1 - power)
        return slopes, means ** (2 - power) + (0 if expected else (1 - power) * slopes)

    def _scores_and_hessian(self, rows, linear, expected=False):
        """Each row's influence on the gradient, and the Hessian without the ridge."""
        (slopes, bends), strength = self._derivatives(linear, expected), self.options.get("variance_penalty", 0)
        if not strength:
            return rows * slopes[:, None], _gram(rows, self.shares * bends)
        excess, pull = (losses := self._losses(linear)) - self.shares @ losses, (self.shares * slopes) @ rows
        bends = bends * (1 + strength * excess) + strength * slopes**2
        scores = rows * (slopes * (1 + strength * excess))[:, None] - strength * np.outer(excess, pull)
        return scores, _gram(rows, self.shares * bends) - strength * np.outer(pull, pull)

    def _smooth(self, rows, to_input):
        """Newton's method, with halved steps."""
        solution, to_input = np.zeros(rows.shape[1]), to_input.astype(float)
        solution[0], ridge = self._constant / rows[0, 0], _gram(to_input, self.ridge)
        value = self._objective(linear := rows @ solution + self.offsets, to_input @ solution)
        for _ in range(200):
            scores, hessian = self._scores_and_hessian(rows, linear)
            gradient, hessian = self.shares @ scores + ridge @ solution, hessian + ridge
            if self.lasso.any():
                held, unit = to_input[self.lasso > 0], np.sqrt(value / hessian[0, 0])
                costs = np.tile(self.lasso[self.lasso > 0], (2, 1)) * unit / value
                scaled = hessian * unit**2 / value, gradient * unit / value
                step = unit * _piecewise(*scaled, held, -held @ solution / unit, costs)
            else:
                step = -np.linalg.lstsq(hessian, gradient, rcond=1e-15)[0]
            if self.loss == "logistic":  # a long step can land where a rare flag's curvature has vanished
                step /= max(1, np.quantile(np.abs(rows @ step), 1 - 10 / max(len(rows), 10)) / 5)
            for length in 0.5 ** np.arange(40):
                moved = solution + length * step
                if (reached := self._objective(linear := rows @ moved + self.offsets, to_input @ moved)) <= value:
                    break
            solution, gain, value = moved, value - reached, reached
            if gain <= 1e-14 * value:
                break
        return solution

    def _quantile(self, rows, to_input):
        """Portnoy and Koenker's way: rows far from a first fit keep their side, which is checked afterwards."""
        to_input, unit = to_input.astype(float), stats.iqr(self.targets) or self.targets.std() or 1
        start = np.eye(rows.shape[1])[0] * self._constant / rows[0, 0]
        costs = self.steepness * np.outer([self.level, 1 - self.level], self.shares)
        held, ridge = to_input[self.lasso > 0], _gram(to_input, self.ridge)

        def solved(chosen, factor, gradient):
            lines, aims = np.vstack([rows[chosen], held]), np.append(self.targets[chosen], np.zeros(len(held)))
            own = np.hstack([costs[:, chosen] * factor, np.tile(self.lasso[self.lasso > 0], (2, 1))])
            step = _piecewise(ridge * unit, gradient + ridge @ start, lines, (aims - lines @ start) / unit, own)
            return start + unit * step

        sizes = np.linalg.norm(rows, axis=1)
        chances = np.minimum(_LINEAR_PROGRAM_ROWS * (pull := sizes * self.weights) / pull.sum(), 1)
        if len(rows) <= 2 * _LINEAR_PROGRAM_ROWS:
            return solved(slice(None), 1, 0)
        drawn = np.random.default_rng(0).random(len(rows)) < chances
        start, reach, near = solved(drawn, 1 / chances[drawn], 0), 0.3, np.zeros(len(rows), bool)
        while True:  # Newton's steps on the smoothed loss come close cheaply
            residuals = self.targets - rows @ start
            width = max(np.quantile(np.abs(residuals[:99999]), reach), 1e-9 * unit)
            slopes = costs.sum(axis=0) * special.expit(4 * residuals / width) - costs[1]
            bends = costs.sum(axis=0) * 4 * stats.logistic.pdf(np.clip(4 * residuals / width, -99, 99)) / width
            if self.lasso.any() or (reach := reach / 3) * len(rows) < 30 * rows.shape[1]:
                break
            moved = start + np.linalg.lstsq(_gram(rows, bends) + ridge, slopes @ rows - ridge @ start)[0]
            if self._objective(rows @ moved, to_input @ moved) < self._objective(rows @ start, to_input @ start):
                start = moved
        for count in _LINEAR_PROGRAM_ROWS * 2 ** np.arange(20):
            residuals = self.targets - rows @ start
            near[np.argsort(np.abs(residuals) / sizes)[:count]] = True
            for _ in range(3):
                pull = (np.where(residuals > 0, -costs[0], costs[1]) * ~near) @ rows
                solution = solved(near, 1, pull)
                crossed = ~near & ~((self.targets - rows @ solution) * residuals >= 0)
                if not crossed.any():
                    return solution
                if crossed.sum() > count / 3:
                    break
                near |= crossed
        raise AssertionError("the oracle has found no solution")

    def _quantile_terms(self, linear, is_robust, side):
        """The squared slopes, and the density as in statsmodels' QuantReg. For robust errors, each row has its own."""
        residuals = self.targets - linear
        draws = min(np.inf if is_robust else self.total, self.total**2 / (self.weights @ self.weights))
        reach = min(hall_sheather(draws, self.level), 0.99 * self.level, 0.99 * (1 - self.level))
        low, high = np.quantile(residuals, [0.25, 0.75], weights=self.weights, method="inverted_cdf")
        spread = min(np.sqrt(self.shares @ (self.targets - self.shares @ self.targets) ** 2), (high - low) / 1.34)
        width = spread * (stats.norm.ppf(self.level + reach) - stats.norm.ppf(self.level - reach))
        usual = self.shares @ np.maximum(0.75 * (1 - (residuals / width) ** 2), 0) / width
        densities = stats.norm.pdf(residuals / width) / width if is_robust else np.full(len(residuals), usual)
        has_side = np.abs(residuals) > 1e-6 * width
        on_the_fit = {None: self.level * (1 - self.level), "above": self.level**2, "below": (1 - self.level) ** 2}[side]
        squares = np.where(has_side, (self.level - (residuals < 0)) ** 2, on_the_fit)
        return self.steepness**2 * squares, self.steepness * densities

    @cached_property
    def _constant(self):
        if self.level is not None:
            return np.quantile(self.targets, self.level, weights=self.weights, method="inverted_cdf")
        if self.loss not in LOG_LINK:
            return self._family.link(self.shares @ self.targets).item()
        power, exposures = {"poisson": 1, "gamma": 2}.get(self.loss) or self.options["power"], np.exp(self.offsets)
        sums = self.shares @ (self.targets * exposures ** (1 - power)), np.sum(self.shares * exposures ** (2 - power))
        return np.log(sums[0] / sums[1])


def _gram(rows, weights):
    return (rows * weights[:, None]).T @ rows


def _piecewise(hessian, gradient, lines, aims, costs):
    """Minimises a quadratic, plus what each line's miss of its aim costs: `costs[0]` below it, and `costs[1]` above."""
    lengths = np.linalg.norm(lines, axis=1)
    lines, aims, costs = lines / lengths[:, None], aims / lengths, costs * lengths * len(aims)
    (count, width), settings = lines.shape, clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    square = sparse.block_diag([np.triu(hessian * count), sparse.csc_array((count, count))], "csc")
    bounds = sparse.block_array([[-lines, -sparse.eye(count)], [None, -sparse.eye(count)]], format="csc")
    linear = np.append(gradient * count + costs[1] @ lines, costs.sum(axis=0))
    limits, cones = np.append(-aims, np.zeros(count)), [clarabel.NonnegativeConeT(2 * count)]
    return np.array(clarabel.DefaultSolver(square, linear, bounds, limits, cones, settings).solve().x[:width])
