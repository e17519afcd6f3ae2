"""The options of a fit, and the checks that they suit each other and the sketch.

A `Shape` is a sketch's features and sizes. A pilot is an earlier model that tells a large sketch which rows to sample.
A large sketch sums its rows in buckets, which are arranged in levels that get fewer and fewer rows. A loss is smooth if
it has a second derivative, as all but l1 and quantile loss do.

## Losses and penalties

A fit minimises

> mean loss + (λ / 2) × variance of the losses + (l2 / 2) × Σ coefficient² + lasso × Σ |coefficient|

- **`--l2`** acts on the coefficients in the input's units, not on the intercept. To match scikit-learn's `C`,
  pass 1 / (C × rows). With `--l2 auto`, the snapshot stores
  [the chosen value](docs/reference/statistics.md#choosing-a-ridge) as `options.l2`.
- **`--lasso`** works alone or with `--l2`, and is the `alpha` of scikit-learn's `Lasso` and `QuantileRegressor`. For
  `--loss l1`, pass twice that `alpha`.
- **`--standardize`** makes both penalties act as if every feature had unit variance in its window. The coefficients
  stay in the input's units.
- **`--variance_penalty`** is λ, for logistic loss only. It favours models whose loss varies less from row to row. The
  formula then may have several minima, and the solver finds one by descending from zero coefficients. It may not be the
  best one, but the formula's value there is at most ln 2, which is its value at zero coefficients.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache, partial
from typing import Any

from sketchfit._base.errors import InputError, OptionError
from sketchfit._base.keywords import IN_BEAM, checks_keywords
from sketchfit._base.messages import Option
from sketchfit._base.options import option
from sketchfit._losses import LOSSES, Loss, SmoothLoss, loss_named, losses_for
from sketchfit._sketch.shape import Shape

ESTIMATORS = ("recover", "paper")
READING = "reading"
"""The section of `--help` that has the flags which say how the sketch is read."""

_AUTO = "auto"
# These are left out where they are not set, so that earlier releases can read a snapshot's options.
_ADDED_LATER = "robust_errors", "power", "shrink_keys", "auto_l2"
_MOST_SHRUNK = 300  # the most features that `shrink_keys` takes
_penalty = partial(option, 0.0, "X", default_note="default: 0", type=float)
_of_reading = partial(option, section=READING)
# The options that have a meaning only with one value of `loss`, or of `estimator`.
_DEPENDENTS = {"loss": ("quantile", "power"), "estimator": ("levels", "ky_fan", "random_shift")}


def number_or_auto(text: str) -> float | str:
    """Parses the value of `--l2`."""
    return _AUTO if text.strip().lower() == _AUTO else float(text)


@checks_keywords(IN_BEAM)
@dataclass(frozen=True)
class FitOptions:
    """The options of a fit: its loss, its penalties, its standard errors and its estimator.

    [Losses and penalties](docs/reference/models.md#losses-and-penalties) has the formula that a fit minimises.

    Args:
        loss: "logistic"; "squared", half the squared error; "l1", the absolute error; "quantile", the pinball loss; or
            "poisson", "gamma" or "tweedie", each half the deviance, with a log link. For a sketch with a
            `trials_field`, "logistic" stands for "binomial".
        quantile: For quantile loss, a number between 0 and 1.
        variance_penalty: The weight of the penalty on the variance of the rows' losses, for logistic loss.
        l2: A ridge penalty on the coefficients, in the input's own units, but not on the intercept. With "auto", each
            window gets the ridge under which its rows are most likely, and `auto_l2` is set.
        estimator: How the sketch is turned into weighted rows: "recover", or "paper" for Algorithm 1 of Munteanu,
            Omlor and Woodruff (2023). The next three options are only for "paper".
        levels: How many of the sketch's levels of buckets the solver gets, starting with level 0.
        ky_fan: For l1 and quantile loss, the share of each hashed level's buckets that count: the largest ones.
        random_shift: Whether to add buckets of level 0 together, down to a number that the seed chooses.
        lasso: An l1 penalty, which sets the coefficients of weak features to 0. The intercept is not penalised.
        standardize: Whether `l2` and `lasso` act as if every feature had been scaled to unit variance.
        robust_errors: Whether to use sandwich standard errors. They allow for noise whose spread depends on the
            features, and do not depend on the scale of the weights.
        power: For Tweedie loss, a number between 1 and 2. The variance grows with this power of the mean.
        shrink_keys: Whether to draw each key's model towards the others, by a prior that is learnt from all keys of
            its window.
        auto_l2: Whether `l2` is chosen for each window. In a snapshot's options, `l2` is then the one that was chosen.

    Example:
        >>> FitOptions("quantile", quantile=0.75, l2=0.01).slopes
        (0.75, 0.25)
    """

    loss: str = option("logistic", help="what the fit minimises", choices=tuple(LOSSES))
    quantile: float | None = option(None, "Q", "for --loss quantile, such as 0.9", type=float)
    variance_penalty: float = _penalty("a penalty on the variance of the logistic losses")
    l2: float = _penalty("a ridge on the coefficients, or auto to choose it in each window", type=number_or_auto)
    estimator: str = _of_reading("recover", help="how the sketch is read", choices=ESTIMATORS)
    levels: int = _of_reading(1, "N", "for --estimator paper, hashed levels to use", type=int)
    ky_fan: float = _of_reading(
        1.0, "SHARE", "for --estimator paper, count only each level's largest buckets", default_note="", type=float
    )
    random_shift: bool = _of_reading(False, help="for --estimator paper, fold level 0 to a random size", negatable=True)
    lasso: float = _penalty("a penalty that sets weak coefficients to 0")
    standardize: bool = option(False, help="penalise features as if they had unit variance", negatable=True)
    robust_errors: bool = option(False, help="standard errors by the sandwich estimator", negatable=True)
    power: float | None = option(None, "P", "for --loss tweedie, between 1 and 2", type=float, listed_after="quantile")
    shrink_keys: bool = option(False, help="draw each key's model towards that of all keys", negatable=True)
    auto_l2: bool = False

    def __post_init__(self) -> None:
        for name, choices in (("loss", tuple(LOSSES)), ("estimator", ESTIMATORS)):
            if getattr(self, name) not in choices:
                raise OptionError.of(
                    "{} must be one of {}, not {!r}", Option(name), ", ".join(choices), getattr(self, name)
                )
        if str(self.l2) == _AUTO:
            vars(self).update(l2=0.0, auto_l2=True)
        for name in ("quantile", "power", "variance_penalty", "l2", "lasso", "ky_fan"):
            if (value := getattr(self, name)) is not None or name not in ("quantile", "power"):
                if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
                    raise OptionError.of(
                        "{} must be a finite number that is not negative, not {!r}", Option(name), value
                    )
                object.__setattr__(self, name, float(value))  # 0 and 0.0 must give the same snapshot
        if "quantile" in LOSSES[self.loss].takes and not 0 < (self.quantile or 0) < 1:
            raise OptionError.of("{loss:quantile} needs a {quantile} between 0 and 1, such as 0.9")
        if "power" in LOSSES[self.loss].takes and not 1 < (self.power or 0) < 2:
            raise OptionError.of("{loss:tweedie} needs a {power} between 1 and 2, such as 1.5")
        for name in (each.name for each in fields(self) if getattr(self, each.name) != each.default):
            if (takers := [loss for loss, kind in LOSSES.items() if name in kind.takes]) and self.loss not in takers:
                raise OptionError.of(
                    "{} needs {}" + " or {}" * len(takers[1:]), Option(name), Option("loss", takers[0]), *takers[1:]
                )
        self._check_paper_options()
        self._check_learnt_priors()

    @property
    def logistic(self) -> bool:
        """Whether the target is one of two classes."""
        return LOSSES[self.loss].has_classes

    @property
    def squared(self) -> bool:
        """Whether the loss is the squared error."""
        return self.loss == "squared"

    @property
    def slopes(self) -> tuple[float, float]:
        """The cost of a unit of residual above the fit and below it, for l1 and quantile loss."""
        return getattr(loss_of(self), "slopes", (1.0, 1.0))

    def settings(self) -> dict[str, Any]:
        """Returns the options as JSON values, which `FitOptions(**settings)` takes back."""
        return {name: value for name, value in vars(self).items() if value or name not in _ADDED_LATER}

    def _check_learnt_priors(self) -> None:
        """Checks that `shrink_keys` and `l2="auto"` suit the other options."""
        if not (self.shrink_keys or self.auto_l2):
            return
        asked = Option("shrink_keys") if self.shrink_keys else Option("l2", _AUTO)
        if not issubclass(LOSSES[self.loss], SmoothLoss):
            raise OptionError.of(
                "{} needs a smooth loss, such as squared, and not {}", asked, Option("loss", self.loss)
            )
        if self.estimator == "paper":
            raise OptionError.of("{} cannot have {estimator:paper}", asked)
        penalties = {"lasso": self.lasso, "variance_penalty": self.variance_penalty}
        for name, value in (penalties | {"l2": self.shrink_keys and (self.l2 or self.auto_l2)}).items():
            if value:
                raise OptionError.of("{} learns its own penalty: leave out {}", asked, Option(name))
        if self.shrink_keys and self.robust_errors:
            raise OptionError.of("the errors of {shrink_keys} are those of the posterior: leave out {robust_errors}")

    def _check_paper_options(self) -> None:
        if not isinstance(self.levels, int) or self.levels < 1:
            raise OptionError.of("{levels} must be a whole number from 1, not {!r}", self.levels)
        if not 0 < self.ky_fan <= 1:
            raise OptionError.of("{ky_fan} must be above 0 and at most 1, not {}", self.ky_fan)
        if self.estimator == "paper" and "paper" not in LOSSES[self.loss].takes:
            raise OptionError.of("the paper has no estimator for {}", Option("loss", self.loss))
        if self.estimator != "paper" and (self.levels > 1 or self.ky_fan < 1 or self.random_shift):
            raise OptionError.of("{levels}, {ky_fan} and {random_shift} need {estimator:paper}")


@lru_cache(maxsize=64)
def loss_of(options: FitOptions) -> Loss:
    return loss_named(options.loss, vars(options))


def smooth_loss_of(options: FitOptions) -> SmoothLoss:
    """The loss of options that are known to have a smooth one."""
    loss = loss_of(options)
    assert isinstance(loss, SmoothLoss)
    return loss


def is_quadratic(options: FitOptions) -> bool:
    """Whether the loss is least squares, so that the rows' second moments determine the fit."""
    return isinstance(loss := loss_of(options), SmoothLoss) and loss.is_quadratic


def needs_pilot(options: FitOptions) -> bool:
    """Whether a large window's snapshot gains from a pilot. For least squares, only robust errors do."""
    return options.robust_errors or not is_quadratic(options)


def for_errors(options: FitOptions, shape: Shape) -> FitOptions:
    """The options for computing standard errors: errors by cluster count as robust ones."""
    return replace(options, robust_errors=True) if shape.cluster_field else options


def for_trials(options: FitOptions, has_trials: bool) -> FitOptions:
    """The options with logistic loss replaced by binomial loss, if the rows have trials."""
    if not (has_trials and options.logistic):
        return options
    if options.variance_penalty or options.estimator == "paper":
        raise OptionError.of("{trials_field} can have neither a {variance_penalty} nor {estimator:paper}")
    return replace(options, loss="binomial")


def require_options_for(shape: Shape, options: FitOptions) -> None:
    """Raises an error unless a sketch of this shape can be fitted with these options."""
    options = for_trials(options, shape.has_trials)
    if shape.encoding and shape.has_trials != LOSSES[options.loss].has_trials:
        how = "with" if shape.has_trials else "without"
        raise OptionError.of("a sketch made {} {trials_field} cannot have {}", how, Option("loss", options.loss))
    if shape.logistic != options.logistic:
        raise InputError(
            f"this sketch was built for {losses_for(shape.logistic)}, and cannot be fitted with {options.loss} loss"
            ": name the loss in the options of the fit"
        )
    if options.shrink_keys and shape.group_fields:
        raise OptionError.of("{shrink_keys} cannot have {}", Option("absorb" if shape.absorb else "cluster_field"))
    if options.shrink_keys and len(shape.features) > _MOST_SHRUNK:
        raise OptionError.of("{shrink_keys} takes at most {} features, not {}", _MOST_SHRUNK, len(shape.features))
    if options.auto_l2 and shape.absorb:
        raise OptionError.of("{absorb} cannot have {l2:auto}: give the ridge as a number")
    if shape.absorb and not is_quadratic(options):
        raise OptionError.of("{absorb} is for least squares only, and not for {}", Option("loss", options.loss))
    if shape.absorb and options.robust_errors and not shape.cluster_field:
        instead = Option("cluster_field", ",".join(shape.absorb))
        raise OptionError.of("{absorb} cannot have {robust_errors}: pass {}, whose errors are robust too", instead)
    if shape.absorb and options.standardize:
        raise OptionError.of("{absorb} cannot have {standardize}: scale the features with terms such as x/100")
    if shape.cluster_field and options.variance_penalty:
        raise OptionError.of("{cluster_field} cannot have a {variance_penalty}")
    if shape.cluster_field and options.estimator == "paper":
        raise OptionError.of("{cluster_field} cannot have {estimator:paper}")


def keeps_rows_as_clusters(options: FitOptions, has_pilots: bool) -> bool:
    """Whether a run's sketches should keep the extra sums for robust errors (`Shape.robust_errors`).

    Those treat each row as a cluster. They help only a smooth loss, and any but least squares also needs a pilot.
    """
    is_smooth = isinstance(loss_of(options), SmoothLoss) and not options.variance_penalty
    return options.robust_errors and is_smooth and (has_pilots or is_quadratic(options))


def revised(stored: Mapping[str, Any], given: Mapping[str, Any]) -> FitOptions:
    """Overrides `stored` options with `given` ones. A new loss or estimator drops the options that go with it."""
    stale = [
        name for main, own in _DEPENDENTS.items() if given.get(main) not in (None, stored.get(main)) for name in own
    ]
    # A given `l2` turns off the automatic ridge. Otherwise a stored automatic one is dropped, and chosen again.
    stale += ["auto_l2"] if "l2" in given else ["l2"] * bool(stored.get("auto_l2"))
    return FitOptions(**{name: value for name, value in stored.items() if name not in stale} | dict(given))


def usual_options(shape: Shape) -> dict[str, Any]:
    """The default options for a sketch that does not record how it was fitted."""
    if shape.has_trials:
        return {"loss": "binomial"}
    return {"loss": "logistic" if shape.logistic else "squared" if shape.absorb else "l1"}
