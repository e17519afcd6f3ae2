"""A few generated workloads. `python -m tests.workloads` runs many."""

import pytest

from tests.workloads.databases import DATABASES
from tests.workloads.rounds import EQUAL, FAILURES, WARNED, run_group


@pytest.mark.alone
@pytest.mark.parametrize(("database", "failures"), [("postgresql", FAILURES[:3]), ("mariadb", ["new snapshot", None])])
def test_the_models_are_those_of_the_table_or_a_warning_says_why_not(database, failures, tmp_path):
    trials = run_group(DATABASES[database], range(5), tmp_path, failures)
    assert [(each.workload.seed, each.detail) for each in trials if each.outcome not in (EQUAL, WARNED)] == []
    assert any(each.outcome == EQUAL for each in trials)
