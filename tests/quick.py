"""A plugin for `make test`, which builds a thousand graphs. It remembers what Beam works out again for every step.

Beam spends half of a small run on reading the same methods' signatures, parsing the same flags and compressing
pickles. The integration tests, and every test that starts a process, run without this.
"""

import bz2
import copy
import gc
from functools import cache, lru_cache
from types import MethodType, SimpleNamespace

from apache_beam.internal import cloudpickle_pickler
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import core, userstate

_arguments_of, _parse = core.get_function_args_defaults, PipelineOptions.__init__
_specs_of, _SPECS = userstate.get_dofn_specs, {}


@cache
def _of_method(function):
    return _arguments_of(MethodType(function, object()))


def _remembered_arguments(function):
    return tuple(map(list, _of_method(function.__func__))) if type(function) is MethodType else _arguments_of(function)


@cache
def _parsed(kind, flags):
    _parse(options := object.__new__(kind), list(flags))
    return vars(options)


def _remembered_options(self, flags=None, **given):
    if flags is None or given:
        _parse(self, flags, **given)
    else:
        known = _parsed(type(self), tuple(flags))
        own = {name: copy.copy(value) for name, value in known["_all_options"].items()}
        vars(self).update(_flags=flags, _all_options=own, _visible_options=type(known["_visible_options"])(**own))


def _remembered_specs(dofn):
    if any(type(value) is MethodType for value in vars(dofn).values()):  # then its class does not tell them
        return _specs_of(dofn)
    if type(dofn) not in _SPECS:
        _SPECS[type(dofn)] = _specs_of(dofn)
    return tuple(map(set, _SPECS[type(dofn)]))


def pytest_configure():
    userstate.get_dofn_specs = _remembered_specs
    compress = lru_cache(256)(lambda data, compresslevel: bz2.compress(data, 1))
    cloudpickle_pickler.bz2 = SimpleNamespace(compress=compress, decompress=lru_cache(256)(bz2.decompress))
    core.get_function_args_defaults, PipelineOptions.__init__ = _remembered_arguments, _remembered_options


def pytest_collection_finish():
    gc.freeze()  # the imports' objects are no garbage
