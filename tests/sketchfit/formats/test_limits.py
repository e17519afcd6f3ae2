"""Input past the limits is refused, under a cap on memory and on processor time."""

import gzip
import resource
import subprocess
import sys
from pathlib import Path

import pytest

from sketchfit._base.errors import InputError
from sketchfit._formats import warm_up
from sketchfit._values.limits import MAX_EVENT_BYTES, MAX_FEATURES, MAX_NESTING
from tests.scenarios import ROOT
from tests.sketchfit.input.reading import from_file, from_topic, spec_of, write

GOOD = b'{"x": 1, "y": 1}'


def nested(levels):
    return b'{"x": 1, "y": 1, "z": ' + b"[" * (levels - 1) + b"]" * (levels - 1) + b"}"


def padded(size):
    return GOOD[:-1].ljust(size - 1) + b"}"


def with_a_huge_middle(path, start, end):
    """More than the cap on memory, in a small file."""
    return write(path, gzip.compress(start) + gzip.compress(b"7" * 2**24) * 20 + gzip.compress(end))


def past_the_limits(folder):
    warm_up()
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**28,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2])) + 30,) * 2)

    for name, start, end in (("e.jsonl.gz", GOOD + b"\n", b"\n" + GOOD), ("e.csv.gz", b'x,y\n1,1\n"', b"\n1,1")):
        outcome = from_file(with_a_huge_middle(folder / name, start, end))
        assert (outcome.codes, len(outcome.rows)) == (["too_large"], 2)
    with pytest.raises(InputError, match="16 MiB"):
        from_file(with_a_huge_middle(folder / "e.json.gz", b'[\n{"z":', b"},\n" + GOOD + b"]"))

    long_values = [
        b'{"y": 1, "x": %s}' % value for value in (b"1" * 10**6, b"1e" + b"9" * 10**6, b'"%s"' % (b"1" * 10**6 + b"x"))
    ]
    messages = [nested(10**6), padded(MAX_EVENT_BYTES + 1), *long_values]
    codes = ["too_deep", "too_large", "not_finite", "not_finite", "not_a_number"]
    assert from_topic(messages).codes == codes
    assert from_file(write(folder / "e.jsonl", b"\n".join([GOOD, *messages]))).codes == codes
    assert from_topic(messages[:2], format="debezium").codes == codes[:2]
    wide = ",".join(f"x{n}" for n in range(20_000))
    with pytest.raises(InputError, match="limit of 2000"):
        from_file(write(folder / "wide.csv", f"y,{wide}\n" + ("1," * 20_000 + "1\n") * 20), features=[])


@pytest.mark.slow
def test_input_past_the_limits_is_refused_cheaply(tmp_path):
    script = f"import pathlib, {__name__} as limits; limits.past_the_limits(pathlib.Path({str(tmp_path)!r}))"
    ended = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr[-3000:]


def test_input_at_the_limits_is_read(tmp_path):
    messages = [nested(MAX_NESTING), nested(MAX_NESTING + 1), padded(MAX_EVENT_BYTES)]
    for outcome in (from_topic(messages), from_file(write(tmp_path / "e.jsonl", b"\n".join(messages)))):
        assert (len(outcome.rows), outcome.codes) == (2, ["too_deep"])
    names = [f"a_long_name_for_the_feature_{n}".ljust(140, "x") for n in range(MAX_FEATURES)]
    path = write(tmp_path / "e.csv", ",".join([*names, "y"]) + "\n" + "1," * MAX_FEATURES + "1\n")
    assert from_file(path, features=[]).features == [(1,) * MAX_FEATURES]
    with pytest.raises(InputError, match="limit"):
        spec_of(hashed={"z": MAX_FEATURES})
