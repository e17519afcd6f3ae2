"""A small Beam runner that runs a graph of DoFns one bundle at a time, so that its state can be saved in between.

Beam's local engines cannot do that. They do not stream from a Python source, keep no checkpoint, let timers fall behind
the watermark and never free a key. This one invokes each DoFn through Beam's own `DoFnRunner`, depth first, and keeps
the state itself. That relies on private names of Beam's, so its tests fail if Beam changes them.

A cell is one Beam state of one key, and a slot is the address of a cell or a timer: its key and its name. The shelf
(`shelf.py`) keeps the cells of idle keys on disk.
"""

from __future__ import annotations

import heapq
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
from pipeline.local.state import ON_SHELF, TAG, WINDOW_SHARDS, Bag, Slot, StepState, Timer, Value, step_name
from sketchfit._base.errors import SketchfitError
from transforms.stateful import ERASE

_CELLS = {userstate.BagStateSpec: Bag, userstate.ReadModifyWriteStateSpec: Value}
_WATERMARK, _REAL_TIME = beam.TimeDomain.WATERMARK, beam.TimeDomain.REAL_TIME
_LONGEST_BUNDLE = 1.0  # the seconds after which a bundle leaves its remaining timers for the next


class Engine:
    """Runs `transform`, which may hold only `ParDo`s and `Flatten`s in the global window."""

    def __init__(
        self,
        transform: beam.PTransform,
        states: dict[str, StepState] | None = None,
        shelf: Shelf | None = None,
        outlets: Mapping[str, Callable[[Any], None]] | None = None,
    ) -> None:
        """Builds the steps, with any restored `states`. Each of the `outlets` gets the outputs with its tag."""
        self._states = {} if states is None else states
        self._due_timers = _TimerQueue()
        self.is_behind = False
        """Whether the last call of `step` ran out of time, and left timers that the watermark has passed."""
        self._shelf = shelf
        pipeline = beam.Pipeline("BundleBasedDirectRunner", beam.options.pipeline_options.PipelineOptions([]))
        source = beam.PCollection(
            pipeline, element_type=Any, windowing=beam.Windowing(GlobalWindows()), is_bounded=False
        )
        source | transform
        consumers: dict[Any, _Consumers] = defaultdict(_Consumers)
        self._source, self._steps = consumers[source], list[_Step]()
        for node in _leaves(pipeline):
            if isinstance(node.transform, beam.Flatten):
                for each in node.inputs:
                    consumers[each].others.append(consumers[node.outputs[None]])
                continue
            outputs = {tag: consumers[output] for tag, output in node.outputs.items()}
            outputs |= {tag: _Consumers(outlet) for tag, outlet in (outlets or {}).items()}
            step = _Step(
                node, defaultdict(_Consumers, outputs), self._states, shelf, self._due_timers, len(self._steps)
            )
            self._steps.append(step)
            consumers[node.inputs[0]].runners.append(step.runner)
        if unknown := self._states.keys() - {step.name for step in self._steps}:
            raise SketchfitError(
                f"the checkpoint holds the state of {', '.join(sorted(unknown))}, and this run has no such step: "
                "resume with the options of the run that wrote it"
            )

    @property
    def states(self) -> dict[str, StepState]:
        """Each stateful step's state, by the step's name, with every value encoded."""
        for state in self._states.values():
            state.encode()
        return self._states

    def step(self, elements: Iterable[Any], watermark: int, present: int, erases: bool = False) -> bool:
        """Runs one bundle: the elements, then every timer that is due. Returns whether there were any of either.

        `present` is the wall-clock time. When this returns, nothing is in flight. With a shelf, some timers may be left
        for the next call, so that a checkpoint or a signal need not wait for them all. If it `erases`, every key in
        memory drops the values of its deleted rows.
        """
        overdue = list(self._shelf.overdue(present)) if self._shelf else []
        active = bool(elements or overdue)
        for step in self._steps:
            step.runner.start()
        for element in elements:
            self._source.receive(_in_global_window(element))
        for step in self._steps:  # upstream first, so that no timer overtakes an element
            if not step.follows_timers:
                step.runner.finish()
            for key in (key for name, key in overdue if name == step.name):
                step.end_retention(key)
            if erases:
                step.erase(present)
        active |= self._fire(watermark, present)
        for step in self._steps:
            if step.follows_timers:
                step.runner.finish()
        return active or self.is_behind

    def _fire(self, watermark: int, present: int) -> bool:
        """Fires the watermark's timers in the order of their times, and then the clock's. Says whether it fired any."""
        due_timers, fired = self._due_timers, False
        due_timers.until, deadline = {_WATERMARK: watermark, _REAL_TIME: present}, time.monotonic() + _LONGEST_BUNDLE
        for step in self._steps:
            step.list_timers()
        while (due := due_timers.pop()) and not (self._shelf and fired and time.monotonic() >= deadline):
            _, _, _, number, at, slot = due
            fired |= self._steps[number].fire(slot, at)
        self.is_behind = due is not None and not due[0]
        due_timers.clear()
        return fired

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
        """The keys of a step that have state in memory."""
        return {_decoded(key) for key, _ in self._states[name].cells}

    def read(self, name: str, key: Any, cell: str) -> Any:
        """The value in one cell of a step's state."""
        (step,) = (step for step in self._steps if step.name == name)
        return step.get_state(step.state_specs[cell], key, None).read()

    def has_key(self, name: str, key: Any) -> bool:
        """Whether a key has state, in memory or on disk. It works only for a step that keeps its keys on the shelf."""
        return self._shelf is not None and self._shelf.has(name, _encoded(key))

    def close(self) -> None:
        for step in self._steps:
            step.runner.teardown()


class _TimerQueue:
    """The timers that are due, in the order in which they fire."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.until: dict[str, int] = {}
        """For each time domain, the time up to which timers are due."""
        self._due: list[tuple[bool, int, int, int, int, Slot]] = []
        """A heap of (is a wall-clock timer, two sort keys, the step's number, the timer's time, its slot)."""

    def note(self, domain: str, step: int, at: int, slot: Slot) -> None:
        """Queues a timer if it is due.

        A step's wall-clock timers all fire before those of the next step, so that a window is written only after the
        earlier steps have passed on the events that they hold for it.
        """
        if self.until and at <= self.until[domain]:
            order = (True, step, at) if domain == _REAL_TIME else (False, at, step)
            heapq.heappush(self._due, (*order, step, at, slot))

    def pop(self) -> tuple[bool, int, int, int, int, Slot] | None:
        return heapq.heappop(self._due) if self._due else None


class _Consumers(Receiver):
    """The steps that read one PCollection."""

    def __init__(self, outlet: Callable[[Any], None] | None = None) -> None:
        self.runners: list[DoFnRunner] = []
        self.others: list[_Consumers] = []
        """The consumers of each `Flatten` that this collection feeds."""
        self._outlet = outlet

    def receive(self, windowed_value: Any) -> None:
        if self._outlet:
            self._outlet(windowed_value.value)
        for runner in self.runners:
            runner.process(windowed_value)
        for other in self.others:
            other.receive(windowed_value)


class _Step(userstate.UserStateContext):
    """One DoFn with its runner, to which it gives state and timers."""

    def __init__(
        self,
        node: Any,
        outputs: dict[Any, _Consumers],
        states: dict[str, StepState],
        shelf: Shelf | None,
        due_timers: _TimerQueue,
        number: int,
    ) -> None:
        pardo = node.transform
        if not isinstance(pardo, beam.ParDo) or node.side_inputs:
            raise NotImplementedError(f"the local engine cannot run {node.full_label}")
        self.name, self._due_timers, self._number = step_name(node.full_label), due_timers, number
        self.state_specs, self._timer_specs = (
            {spec.name: spec for spec in specs} for specs in userstate.get_dofn_specs(pardo.dofn)
        )
        self.follows_timers = not getattr(pardo.dofn, "gathers_input", False)
        """Whether the step's bundle ends after the timers fire. One that gathers its input must pass it on before."""
        self._shelf = shelf if RETENTION in self._timer_specs else None  # only a step that holds windows uses the shelf
        stateful = userstate.is_stateful_dofn(pardo.dofn)
        self._state = states.setdefault(self.name, StepState()) if stateful else StepState()
        # Without a step name, the runner passes an exception on as it is.
        arguments: Any = pardo.dofn, pardo.args, pardo.kwargs, [], node.inputs[0].windowing, outputs
        self.runner = DoFnRunner(
            *arguments, state=DoFnState(CounterFactory()), user_state_context=self if stateful else None
        )
        self.runner.setup()

    def get_state(self, state_spec: Any, key: Any, window: Any) -> Any:
        slot = self._loaded(_encoded(key)), state_spec.name
        return _CELLS[type(state_spec)](self._state, slot, state_spec.coder, self._fetch)

    def get_timer(self, timer_spec: Any, key: Any, window: Any, timestamp: Any, pane: Any) -> Timer:
        return Timer(self._state.timers, (self._loaded(_encoded(key)), timer_spec.name), self._note)

    def list_timers(self) -> None:
        """Queues this step's timers that are due."""
        latest = max(self._due_timers.until.values())
        for slot, at in self._state.timers.items():
            if at <= latest:
                self._note(at, slot)

    def fire(self, slot: Slot, at: int) -> bool:
        """Fires a timer, unless an earlier one has moved it. Returns whether it fired."""
        if self._state.timers.get(slot) != at:
            return False
        del self._state.timers[slot]
        name, _, tag = slot[1].partition(TAG)
        key, timestamp = _decoded(slot[0]), Timestamp(micros=at)
        self.runner.process_user_timer(self._timer_specs[name], key, GlobalWindow(), timestamp, PANE_INFO_UNKNOWN, tag)
        return True

    def erase(self, at: int) -> None:
        """Makes each key drop the values of its deleted rows, for `--erase_within`, by a timer that is due `at`."""
        timer = userstate.TimerSpec.prefix + ERASE
        for key in {key for key, _ in self._state.cells} if timer in self._timer_specs else ():
            self._state.timers[self._loaded(key), timer] = at
        # A key's file on the shelf holds deleted rows too, and is kept while any cell is only there. So load all cells.
        if self.name == WINDOW_SHARDS:
            cells = self._state.cells
            cells |= {slot: self._fetch(slot) for slot, values in cells.items() if values == ON_SHELF}

    def end_retention(self, key: bytes) -> None:
        """Fires a key's timer for `--retain` now, which lets its window expire."""
        if (slot := (self._loaded(key), RETENTION)) in self._state.timers:
            self.fire(slot, self._state.timers[slot])

    def _note(self, at: int, slot: Slot) -> None:
        """Queues a timer of this step, if it is due."""
        self._due_timers.note(self._timer_specs[slot[1].partition(TAG)[0]].time_domain, self._number, at, slot)

    def _loaded(self, key: bytes) -> bytes:
        """Loads a key's state from the shelf if it is there, and returns the key."""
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
