"""A stored pilot has a version, and those of every release stay readable."""

from typing import NamedTuple

import pytest

from sketchfit import InputError, SketchfitError
from sketchfit._sketch import pilot as module
from sketchfit._sketch.pilot import Pilot, Tuning
from tests.releases.frozen import RELEASES

RELEASED = (RELEASES / "0.2.0/kafka-pilot-auto/output/.pilots/key=north/latest").read_bytes()


def todays():
    old = Pilot.decode(RELEASED)
    return Pilot(old.name, old.tuning, old.terms, "logistic").encode()


def test_each_format_gives_the_same_numbers_and_keeps_its_bytes():
    old, new = Pilot.decode(RELEASED), Pilot.decode(todays())
    assert (old.version, new.version, old.loss, new.loss) == (1, 2, "", "logistic")
    assert (old.name, old.tuning, old.encode()) == (new.name, new.tuning, RELEASED) and (old.terms == new.terms).all()


def test_another_number_in_the_tuning_leaves_stored_pilots_whole(monkeypatch):
    stored = {encoded: Pilot.decode(encoded) for encoded in (RELEASED, todays())}
    later = NamedTuple("Later", [(name, float) for name in (*Tuning._fields, "more")])
    monkeypatch.setattr(module, "Tuning", lambda *numbers: later(*Tuning(*numbers), 0.5))
    for encoded, old in stored.items():
        new = Pilot.decode.__wrapped__(encoded)
        assert (new.tuning, new.terms.tolist(), new.digest) == ((*old.tuning, 0.5), old.terms.tolist(), old.digest)


def test_a_newer_format_is_not_called_damaged():
    with pytest.raises(SketchfitError, match="format 9, from a newer sketchfit"):
        Pilot.decode(todays()[:4] + b"\x09" + todays()[5:])
    with pytest.raises(InputError, match="damaged"):
        Pilot.decode(todays()[:-8])
