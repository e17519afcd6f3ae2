"""Speeds up the command by changing global settings: of imports, garbage collection, Beam and the allocator.

Only the command may do that. The library must not, because it runs in its user's process.
"""

from __future__ import annotations

import ctypes
import gc
import inspect
import platform
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.abc import MetaPathFinder
from types import ModuleType, SimpleNamespace
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # as glibc's mallopt numbers them
_FROZEN = threading.Event()  # set after gc.freeze(); asking gc.get_freeze_count() instead is slow
# Packages that Beam imports if they are installed, and that a local run does not need.
_OPTIONAL = """apitools azure boto3 bson google.api_core google.auth google.cloud hdfs IPython oauth2client pandas
    pymongo redis apache_beam.io.gcp.bigquery""".split()  # noqa: SIM905
# Packages that Beam or Numba imports at once, and that are loaded only when they are first used instead.
_DEFERRED = ("beartype.door", "beartype.roar", "cryptography.fernet", "httplib2", "yaml")


@contextmanager
def importing() -> Iterator[None]:
    """Turns garbage collection off during imports, and then exempts their objects from it.

    Imports make a million objects and no garbage. Scanning them, now and again at exit, would take about a second.
    """
    if _FROZEN.is_set() or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        _FROZEN.set()
        gc.enable()


def needs_no_cloud(options: object, beam_flags: Sequence[str]) -> bool:
    """Whether the run stays in this process, and names nothing but local files and Kafka topics."""
    is_local = all(flag in ("--runner", "DirectRunner", "--runner=DirectRunner") for flag in beam_flags)
    return is_local and "://" not in repr(options).replace("'kafka://", "")


def hide_unused_packages() -> None:
    """Keeps Beam from importing its optional cloud packages. Importing them takes a second and 100 MB."""
    sys.meta_path.insert(0, _Absent())
    if "apache_beam" not in sys.modules:
        _import_beam_lightly()


def _import_beam_lightly() -> None:
    """Imports Beam and Numba with stand-ins for packages that they need only for other work."""
    stand_ins = {name: _Deferred(name) for name in _DEFERRED if name not in sys.modules}
    sys.modules.update(stand_ins)
    try:
        import_module("apache_beam")
        import_module("numba")
    finally:
        for name, module in stand_ins.items():
            module.is_importing = False
            del sys.modules[name]


class _Deferred(ModuleType):
    """A stand-in for a module, which imports the real one on first use.

    While Beam is being imported, each name that it takes from the stand-in is a function that calls the real one.
    """

    is_importing = True

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if not self.is_importing:
            return getattr(import_module(self.__name__), name)
        # An `except` clause needs a class. `Exception` will do, since Beam catches it only around calls of the package.
        if name.endswith("Exception"):
            return Exception
        return lambda *args, **kwargs: getattr(self, name)(*args, **kwargs)


def speed_up_graphs() -> None:
    """Patches Beam to cache or skip the work that it repeats for every step, which is most of its start-up time.

    It is only for a graph that runs in this process.
    """
    from apache_beam.internal import cloudpickle_pickler
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.transforms import core, userstate

    specs_of, specs = userstate.get_dofn_specs, dict[type, Any]()

    def remembered_specs(dofn: Any) -> Any:
        if any(map(inspect.ismethod, vars(dofn).values())):  # this instance's state and timers may not be its class's
            return specs_of(dofn)
        return tuple(map(set, specs.get(type(dofn)) or specs.setdefault(type(dofn), specs_of(dofn))))

    arguments_of = core.get_function_args_defaults
    known: dict[Any, tuple[list[str], list[Any]]] = {}

    def remembered_arguments(function: Any) -> tuple[list[str], list[Any]]:
        if not inspect.ismethod(function):
            return arguments_of(function)
        names, defaults = known.get(function.__func__) or known.setdefault(function.__func__, arguments_of(function))
        return [*names], [*defaults]

    core.get_function_args_defaults, userstate.get_dofn_specs = remembered_arguments, remembered_specs
    cloudpickle_pickler.bz2 = SimpleNamespace(compress=lambda data, **_: data, decompress=bytes)  # no pickle is sent
    core._check_fn_use_yield_and_return = lambda _: False  # it reads each step's source, only to warn of its style
    PipelineOptions.view_as = cache(PipelineOptions.view_as)


def collect_garbage_rarely() -> None:
    """Makes the garbage collector run less often, or it would scan each batch of snapshots again and again."""
    gc.set_threshold(20_000)


class _Absent(MetaPathFinder):
    """Makes the optional packages look as if they were not installed."""

    def find_spec(self, name: str, *_: Any) -> None:
        if name in _OPTIONAL:
            raise ModuleNotFoundError(f"a run that names no cloud service does not load {name}", name=name)


def reuse_memory() -> None:
    """Makes glibc keep freed memory for reuse.

    By default it returns each large array to the system, and the page faults to get it back take a third of a fit's
    time.
    """
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, 32 * 2**20)
        set_option(_TRIM_THRESHOLD, 64 * 2**20)
        set_option(_ARENA_MAX, 2)  # with an arena each, threads could not reuse what the others have freed
