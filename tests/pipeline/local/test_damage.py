"""A stream outlasts damage to its snapshots and its pilots, and tells of it."""

import json
import random

import pytest

from sketchfit import ModelWarning, SnapshotFolder, load
from sketchfit._pilots.files import contents_of
from tests.pipeline.local.simulation import Simulation
from tests.pipeline.local.test_amending import minutes
from tests.scenarios import FLAGS, digests, file_digests, history, run, snapshots

ROWS = minutes(0, 2)
DAMAGE = {
    "more changes": lambda text: text.replace('"changes": 100', '"changes": 900'),
    "a later format": lambda text: text.replace('"format_version": 1', '"format_version": 5'),
    "a later generation": lambda text: text.replace('"final"', '"generation": 7, "final"'),
    "cut": lambda text: text[:300],
    "empty": lambda text: "",
}


@pytest.mark.parametrize(
    "damage", [pytest.param(each, marks=[pytest.mark.slow] * (each != "more changes")) for each in DAMAGE]
)
def test_a_damaged_snapshot_is_replaced_by_its_amendment_with_a_higher_revision(damage, tmp_path, clock, capsys):
    stream = Simulation(out := tmp_path / "out", clock, "--window=1m", "--idle_timeout=3s").send(ROWS).settle(200)
    revision = json.loads(text := (path := min(out.glob("*/*/model.json"))).read_text())["revision"]
    path.write_text(DAMAGE[damage](text))
    assert run("verify", out) == 1 and str(path) in "".join(capsys.readouterr())
    assert run("show", out) == 0 and str(path) in capsys.readouterr().err
    stream.send([{"op": "delete", **ROWS[0]}]).settle()
    assert digests(out) == file_digests(tmp_path, ROWS[1:], *FLAGS, "--window=1m")
    assert json.loads(path.read_text())["revision"] > revision and run("verify", out) == 0


def test_readers_warn_of_a_changed_digit_and_not_of_another_spelling(tmp_path, capsys):
    file_digests(tmp_path, ROWS, *FLAGS, "--key_field=")
    fields = json.loads((path := tmp_path / "reference/all/model.json").read_text())
    path.write_text(json.dumps(fields | {"rows": float(fields["rows"])}, sort_keys=True))
    assert "damaged" not in load(path).warnings and run("verify", tmp_path / "reference") == 0
    path.write_text(json.dumps(fields | {"intercept": fields["intercept"] + 0.1}))
    for read in (lambda: load(path), SnapshotFolder(tmp_path / "reference").latest):
        with pytest.warns(ModelWarning, match="does not match its checksum"):
            assert "damaged" in read().warnings
    assert run("show", tmp_path / "reference") == 0 and "does not match its checksum" in capsys.readouterr().err


@pytest.mark.parametrize("has_checksum", [True, False], ids=["now", "as release 0.3 wrote it"])
@pytest.mark.parametrize("flips", [1, pytest.param(40, marks=pytest.mark.slow)])
def test_a_flipped_bit_in_a_pilot_never_stops_the_stream(flips, has_checksum, tmp_path, clock, caplog):
    first, rng = [each | {"shop": "a"} for each in history(1900, 1)[1]], random.Random(0)
    stream = Simulation(out := tmp_path / "out", clock, "--window=1m", "--precise", "--idle_timeout=3s")
    path = stream.send(first).settle(80).output / ".pilots/key=a/latest"
    whole = path.read_bytes() if has_checksum else contents_of(path.read_bytes())
    for flip in range(1, 1 + flips):
        data = bytearray(whole)
        data[-1 - 8 * rng.randrange(len(data) // 8)] ^= 1 << rng.randrange(8)  # the sign or the exponent of a number
        path.write_bytes(data)
        assert not has_checksum or run("verify", out) == 1
        later = [each | {"id": each["id"] + 2000 * flip, "ts": each["ts"] + 120 * flip} for each in first]
        stream.start().send(later).step().checkpoint()
    stream.settle(200)
    assert [each["status"] for each in snapshots(out).values()] == ["ok"] * (1 + flips)
    assert not has_checksum or f"{path} is damaged" in caplog.text
