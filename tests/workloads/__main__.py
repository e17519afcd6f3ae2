"""Runs generated workloads through a database, Debezium and Kafka: python -m tests.workloads DATABASE FIRST COUNT

It starts the local servers, and kills some of them on the way. A group with a wrong model or a stall is printed with
the arguments that run it again, and the streams' logs and outputs are kept.
"""

import argparse
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.workloads.connector import ConnectorFailure
from tests.workloads.databases import DATABASES
from tests.workloads.rounds import EQUAL, STALLED, WARNED, WRONG, run_group
from tests.workloads.streams import FlinkStream, LocalStream


def report(trials):
    outcomes = Counter(trial.outcome for trial in trials)
    counts = ", ".join(f"{outcomes[each]} {each}" for each in (EQUAL, WARNED, WRONG, STALLED))
    print(f"{len(trials)} workloads, {sum(trial.comparisons for trial in trials)} comparisons: {counts}")
    print("    Warnings:", dict(Counter(trial.detail for trial in trials if trial.outcome == WARNED)), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", choices=DATABASES)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int)
    parser.add_argument("--group", type=int, default=12, help="how many workloads run at once")
    parser.add_argument("--flink", action="store_true", help="run the streams there, one at a time")
    args, trials = parser.parse_args(), []
    seeds, size = range(args.first, args.first + args.count), 1 if args.flink else args.group
    for start in range(0, args.count, size):
        folder, own = Path(tempfile.mkdtemp(prefix="workloads-")), seeds[start : start + size]
        try:
            group = run_group(
                DATABASES[args.database], own, folder, stream_kind=FlinkStream if args.flink else LocalStream
            )
        except ConnectorFailure as failure:
            print(f"The seeds {own[0]} to {own[-1]} do not count, because their connector has failed: {failure}")
            continue
        if failed := [trial for trial in group if trial.outcome in (WRONG, STALLED)]:
            print(f"{args.database} {own[0]} {len(own)} --group {size}{' --flink' * args.flink}")
            for trial in failed:
                print(f"    {trial.output.parent} is {trial.outcome}: {trial.detail}")
        else:
            shutil.rmtree(folder)
        report(trials := trials + group)
    print("Steps:", dict(sum((trial.workload.steps + trial.events for trial in trials), Counter()).most_common()))
    sys.exit(any(trial.outcome in (WRONG, STALLED) for trial in trials))


if __name__ == "__main__":
    main()
