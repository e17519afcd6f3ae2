"""A program or a command line that was written for a release still works."""

import json

import pytest

from tests.releases import surface
from tests.releases.frozen import RELEASES

pytestmark = pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda folder: folder.name)


def released(release, kind):
    return json.loads((release / "surface.json").read_text())[kind]


def test_every_flag_and_choice_is_still_there(release):
    today = surface.flags()
    for command, flags in released(release, "flags").items():
        for flag, choices in flags.items():
            assert set(choices) <= set(today[command][flag] or choices), (command, flag)  # or it takes any text now


def test_every_call_still_fits(release):
    today = surface.names()
    for name, old in released(release, "names").items():
        if "._" in name:
            continue
        new = today[name]
        if old is not None:
            old = [each for each in old if not each.lstrip("*").startswith("_")]
            by_place = [each for each in old if not each.startswith("*")]
            assert [each.strip("=") for each in new[: len(by_place)]] == [each.strip("=") for each in by_place], name
            assert {each.strip("*=") for each in old} <= {each.strip("*=") for each in new}, name
            assert required(new) <= required(old), name


def required(parameters):
    return {each.strip("*") for each in parameters if not each.endswith("=") and not each.startswith("**")}
