"""Steps a graph of DoFns by hand, so that between two steps all of its state can be saved.

Beam's local engines cannot do that. They do not stream from a Python source, keep no checkpoint, let timers fall
behind the watermark and never free a key. This one invokes each DoFn through Beam's own `DoFnRunner`, depth first,
and keeps the state itself. That takes private names of Beam's, and its tests are their canary.
"""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.pipeline import PipelineVisitor
from apache_beam.runners.common import DoFnRunner, DoFnState, Receiver
from apache_beam.transforms import userstate
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.counters import CounterFactory
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import PANE_INFO_UNKNOWN

from pipeline.local.shelf import RETENTION, Shelf
from pipeline.local.state import Bag, Slot, StepState, Timer, Value, step_name
from sketchfit._base.errors import SketchfitError
from transforms.streaming import erasing

_CELLS = {userstate.BagStateSpec: Bag, userstate.ReadModifyWriteStateSpec: Value}
_WATERMARK, _REAL_TIME = beam.TimeDomain.WATERMARK, beam.TimeDomain.REAL_TIME
_LONGEST_STEP = 1.0  # seconds


class Engine:
    """Runs `transform`, which may hold only `ParDo`s in the global window."""

    def __init__(
        self,
        transform: beam.PTransform,
        states: dict[str, StepState] | None = None,
        shelf: Shelf | None = None,
        outlets: Mapping[str, Callable[[Any], None]] | None = None,
    ) -> None:
        """`outlets` get what any step gives out under their tags."""
        self.states = {} if states is None else states
        """Each stateful step's state, by the step's name."""
        self.is_behind = False
        """Whether the last step left timers that the watermark has passed."""
        self._shelf = shelf
        pipeline = beam.Pipeline("BundleBasedDirectRunner", beam.options.pipeline_options.PipelineOptions([]))
        source = beam.PCollection(
            pipeline, element_type=Any, windowing=beam.Windowing(GlobalWindows()), is_bounded=False
        )
        source | transform
        consumers: dict[Any, _Consumers] = defaultdict(_Consumers)
        self._source, self._steps = consumers[source], []
        for node in _leaves(pipeline):
            outputs = {tag: consumers[output] for tag, output in node.outputs.items()}
            outputs |= {tag: _Consumers(outlet) for tag, outlet in (outlets or {}).items()}
            self._steps.append(step := _Step(node, defaultdict(_Consumers, outputs), self.states, shelf))
            consumers[node.inputs[0]].runners.append(step.runner)
        if unknown := self.states.keys() - {step.name for step in self._steps}:
            raise SketchfitError(
                f"the checkpoint holds the state of {', '.join(sorted(unknown))}, and this run has no such step: "
                "resume with the options of the run that wrote it"
            )

    def step(self, elements: Iterable[Any], watermark: int, present: int, erases: bool = False) -> bool:
        """One bundle: the elements, then every timer that is due. Returns whether there were any of either.

        When it returns, nothing is in flight. With a shelf, some timers may be left for the next step, so that a
        checkpoint or a signal need not wait for them all. If it `erases`, every key in memory drops its deleted rows.
        """
        overdue = list(self._shelf.overdue(present)) if self._shelf else []
        active = bool(elements or overdue)
        for step in self._steps:
            step.runner.start()
        for element in elements:
            self._source.receive(_in_global_window(element))
        self.is_behind = False
        for step in self._steps:  # upstream first, so that no timer overtakes an element
            for key in (key for name, key in overdue if name == step.name):
                step.end_retention(key)
            if erases:
                step.set_for_all(erasing.TIMER, present)
            deadline = time.monotonic() + (_LONGEST_STEP if self._shelf else math.inf)
            while step.fire(_WATERMARK, watermark, deadline) or (
                not self.is_behind and step.fire(_REAL_TIME, present, deadline)
            ):
                active = True
            if time.monotonic() >= deadline and (left := step.due(_WATERMARK, watermark)):
                watermark, self.is_behind, active = left[0][0] - 1, True, True  # it holds the later steps back
            step.runner.finish()
        return active

    def give(self, name: str, element: Any) -> None:
        """Hands an element straight to the step of this name, as a bundle of its own."""
        (runner,) = (step.runner for step in self._steps if step.name == name)
        for step in self._steps:
            step.runner.start()
        runner.process(_in_global_window(element))
        for step in self._steps:
            step.runner.finish()

    def has_step(self, name: str) -> bool:
        return any(step.name == name for step in self._steps)

    def keys_of(self, name: str) -> set[Any]:
        """Those that have state in memory."""
        return {_decoded(key) for key, _ in self.states[name].cells}

    def has_key(self, name: str, key: Any) -> bool:
        """For a step that keeps its keys on the shelf."""
        return self._shelf is not None and self._shelf.has(name, _encoded(key))

    def close(self) -> None:
        for step in self._steps:
            step.runner.teardown()


class _Consumers(Receiver):
    def __init__(self, outlet: Callable[[Any], None] | None = None) -> None:
        self.runners: list[DoFnRunner] = []
        self._outlet = outlet

    def receive(self, windowed_value: Any) -> None:
        if self._outlet:
            self._outlet(windowed_value.value)
        for runner in self.runners:
            runner.process(windowed_value)


class _Step(userstate.UserStateContext):
    def __init__(
        self, node: Any, outputs: dict[Any, _Consumers], states: dict[str, StepState], shelf: Shelf | None
    ) -> None:
        pardo = node.transform
        if not isinstance(pardo, beam.ParDo) or node.side_inputs:
            raise NotImplementedError(f"the local engine cannot run {node.full_label}")
        self.name = step_name(node.full_label)
        self._timer_specs = {spec.name: spec for spec in userstate.get_dofn_specs(pardo.dofn)[1]}
        self._shelf = shelf if RETENTION in self._timer_specs else None
        stateful = userstate.is_stateful_dofn(pardo.dofn)
        self._state = states.setdefault(self.name, StepState()) if stateful else StepState()
        # Without a step name, the runner passes an exception on as it is.
        arguments: Any = pardo.dofn, pardo.args, pardo.kwargs, [], node.inputs[0].windowing, outputs
        self.runner = DoFnRunner(
            *arguments, state=DoFnState(CounterFactory()), user_state_context=self if stateful else None
        )
        self.runner.setup()

    def get_state(self, state_spec: Any, key: Any, window: Any) -> Any:
        slot = self._woken(_encoded(key)), state_spec.name
        return _CELLS[type(state_spec)](self._state.cells, slot, state_spec.coder, self._fetch)

    def get_timer(self, timer_spec: Any, key: Any, window: Any, timestamp: Any, pane: Any) -> Timer:
        return Timer(self._state.timers, (self._woken(_encoded(key)), timer_spec.name))

    def due(self, domain: str, until: int) -> list[tuple[int, Slot]]:
        """The timers of one time domain, oldest first."""
        timers, specs = self._state.timers.items(), self._timer_specs
        return sorted((at, slot) for slot, at in timers if at <= until and specs[slot[1]].time_domain == domain)

    def fire(self, domain: str, until: int, deadline: float) -> bool:
        """Says whether it fired any."""
        fired = False
        for at, slot in self.due(domain, until) if time.monotonic() < deadline else ():
            if self._state.timers.get(slot) == at:  # an earlier one may have moved it
                self._fire(slot)
                fired = True
            if time.monotonic() >= deadline:
                break
        return fired

    def set_for_all(self, timer: str, at: int) -> None:
        for key in {key for key, _ in self._state.cells} if timer in self._timer_specs else ():
            self._state.timers[self._woken(key), timer] = at

    def end_retention(self, key: bytes) -> None:
        if (slot := (self._woken(key), RETENTION)) in self._state.timers:
            self._fire(slot)

    def _fire(self, slot: Slot) -> None:
        (key, name), timestamp = slot, Timestamp(micros=self._state.timers.pop(slot))
        spec = self._timer_specs[name]
        self.runner.process_user_timer(spec, _decoded(key), GlobalWindow(), timestamp, PANE_INFO_UNKNOWN, "")

    def _woken(self, key: bytes) -> bytes:
        if self._shelf:
            self._shelf.wake(self.name, key)
        return key

    def _fetch(self, slot: Slot) -> list[bytes]:
        assert self._shelf is not None
        return self._shelf.fetch(self.name, slot)


def _in_global_window(element: Any) -> Any:
    return GlobalWindows.windowed_value(element, MIN_TIMESTAMP)


def _encoded(key: Any) -> bytes:
    return msgspec.json.encode(key)


def _decoded(key: bytes) -> Any:
    value = msgspec.json.decode(key)
    return tuple(value) if isinstance(value, list) else value


def _leaves(pipeline: beam.Pipeline) -> list[Any]:
    """The primitive steps, each after those that feed it."""
    leaves = []

    class Visitor(PipelineVisitor):
        def visit_transform(self, node: Any) -> None:
            leaves.append(node)

    pipeline.visit(Visitor())
    return leaves
