import argparse

import pytest

from pipeline.options.events import spec_from
from pipeline.options.run import add_input_arguments
from sketchfit._base.errors import InputError


def spec(*flags):
    parser = argparse.ArgumentParser()
    add_input_arguments(parser)
    return spec_from(parser.parse_args(["--label=y", *flags]), logistic=True, cumulative=False)


def test_lists_and_pairs():
    given = spec("--features=a, b", "--id_field=p,q", "--categorical=c=u,v,w", "--hashed=d=2", "--delimiter=tab")
    assert given.feature_names == ("a", "b", "c=v", "c=w", "d#0", "d#1")
    assert (given.id_field, given.delimiter) == (("p", "q"), "\t")


def test_names_typed_under_an_ascii_locale():
    assert spec("--features=" + "größe".encode().decode("ascii", "surrogateescape")).features == ("größe",)


@pytest.mark.parametrize(
    ("flag", "complaint"),
    [
        ("--label=", "--label"),
        ("--features=a,,b", "empty name"),
        ("--features=a,a", "repeats 'a'"),
        ("--features=y", "cannot be a feature"),
        ("--features=op", "--op_field"),
        ("--categorical==u,v", "NAME=a,b,c"),
        ("--categorical=c=u", "two or more"),
        ("--hashed=c=many", "whole number"),
        ("--negative=no", "--positive"),
        ("--charset=klingon", "--charset"),
        ("--charset=base64", "--charset"),
        ("--timezone=../Mars", "--timezone"),
        ("--delimiter=;;", "--delimiter"),
        ("--avro_schema=absent.avsc", "absent.avsc"),
        ("--schema_registry=https://me:secret@registry.example", "keep credentials out"),
    ],
)
def test_wrong_options(flag, complaint):
    with pytest.raises(InputError) as raised:
        spec(flag)
    assert complaint in raised.value.for_command
    assert "secret" not in str(raised.value)
