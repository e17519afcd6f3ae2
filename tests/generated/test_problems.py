"""Generated problems, judged by the oracle. `python -m tests.generated` runs more of them, and larger ones."""

from itertools import islice

import numpy as np
import pytest
import statsmodels.api as sm

from sketchfit._base.triangles import packed_roots
from tests.generated.__main__ import judge
from tests.generated.doors import snapshot_of
from tests.generated.oracle import Oracle
from tests.generated.problems import problem_of
from tests.generated.verdict import verdict_on

MOST_ROWS = 60_000


def chosen(count, condition):
    return [*islice(filter(condition, (problem_of(seed, MOST_ROWS) for seed in range(10_000))), count)]


def is_plain(problem):
    """Whether statsmodels can fit it as it is."""
    is_tame = not problem.difficulties and len(problem.targets) < 5000 and np.abs(problem.features).max() < 100
    return (
        is_tame
        and problem.weights is None
        and not problem.groups
        and problem.options.keys() <= {"loss", "power", "quantile"}
    )


def test_small_problems_agree_with_the_oracle_or_warn():
    verdicts = [judge(each.seed, MOST_ROWS) for each in chosen(25, lambda each: len(each.targets) < 1000)]
    assert [(each.problem, each.faults) for each in verdicts if each.faults] == []


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 100, 200])
def test_a_hundred_problems_agree_with_the_oracle_or_warn(first):
    """Exact fits must all agree. Sampled ones may miss by chance, and get about twice their usual misses."""
    verdicts = [judge(seed, MOST_ROWS) for seed in range(first, first + 100)]
    wrong, ordinary = [each for each in verdicts if each.faults], [each for each in verdicts if each.is_ordinary]
    assert len(wrong) <= 1 and not any(each.group == "small" or each.is_ordinary for each in wrong), wrong
    assert sum(each.has_loose_errors for each in verdicts) <= 2
    assert np.mean([size < 1.96 for each in verdicts for size in each.deviations]) > 0.88
    assert [each for each in ordinary if each.warnings and each.group == "small"] == []
    assert np.mean([bool(each.warnings) for each in ordinary]) < 0.15


@pytest.mark.slow
def test_the_oracle_is_statsmodels_where_that_applies():
    for problem in (problems := chosen(15, is_plain)):
        oracle, design = Oracle(problem), sm.add_constant(problem.features)
        if oracle.level is None:
            theirs = sm.GLM(problem.targets, design, oracle._family, exposure=problem.exposures).fit(tol=1e-12)
        else:
            theirs = sm.QuantReg(problem.targets, design).fit(oracle.level, p_tol=1e-10, max_iter=9999)
        answer = oracle.answer()
        assert answer.objective == pytest.approx(oracle.objective(theirs.params), rel=1e-6), problem
        # The rows that a quantile's fit passes through can count on either side of it.
        sides = [oracle.errors(oracle.linear(answer.parameters), oracle.kept, side) for side in ("above", "below")]
        nearest = np.clip(theirs.bse, *np.sort(sides, axis=0))
        assert nearest == pytest.approx(theirs.bse, rel=1e-5 if oracle.level is None else 0.03), problem
    assert len({problem.options["loss"] for problem in problems}) >= 5


@pytest.mark.parametrize("path", [("intercept",), ("standard_errors", "intercept"), ("quality", "loss"), ("rows",)])
@pytest.mark.slow
def test_a_spoilt_number_is_a_fault(path):
    (problem,) = chosen(1, is_plain)
    fields = (snapshot := snapshot_of(problem)).fields
    for name in path[:-1]:
        fields = fields[name]
    fields[path[-1]] *= 1.05
    assert verdict_on(problem, snapshot).faults


@pytest.mark.slow
def test_a_covariance_without_its_correlations_is_a_fault():
    (problem,) = chosen(1, is_plain)
    errors = np.diag([*(snapshot := snapshot_of(problem)).standard_errors.values()])
    snapshot.fields["covariance"]["standard_root"] = packed_roots(errors[None])[0]
    (fault,) = verdict_on(problem, snapshot).faults
    assert "of a sum" in fault
