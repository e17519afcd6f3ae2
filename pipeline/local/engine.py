"""Steps a graph of DoFns by hand, so that between two steps all of its state can be saved.

Beam's local engines cannot do that. They do not stream from a Python source, keep no checkpoint, let timers fall
behind the watermark and never free a key. This one invokes each DoFn through Beam's own `DoFnRunner`, depth first,
and keeps the state itself. That takes private names of Beam's, and its tests are their canary.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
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

from pipeline.local.state import Bag, StepState, Timer, Value, step_name
from sketchfit._base.errors import SketchfitError

_CELLS = {userstate.BagStateSpec: Bag, userstate.ReadModifyWriteStateSpec: Value}


class Engine:
    """Runs `transform`, which may hold only `ParDo`s in the global window."""

    def __init__(self, transform: beam.PTransform, states: dict[str, StepState] | None = None) -> None:
        self.states = states or {}
        """Each stateful step's state, by the step's name."""
        pipeline = beam.Pipeline("BundleBasedDirectRunner", beam.options.pipeline_options.PipelineOptions([]))
        source = beam.PCollection(
            pipeline, element_type=Any, windowing=beam.Windowing(GlobalWindows()), is_bounded=False
        )
        source | transform
        consumers: dict[Any, _Consumers] = defaultdict(_Consumers)
        self._source, self._steps = consumers[source], []
        for node in _leaves(pipeline):
            outputs = {tag: consumers[output] for tag, output in node.outputs.items()}
            self._steps.append(step := _Step(node, defaultdict(_Consumers, outputs), self.states))
            consumers[node.inputs[0]].runners.append(step.runner)
        if unknown := self.states.keys() - {step.name for step in self._steps}:
            raise SketchfitError(
                f"the checkpoint holds the state of {', '.join(sorted(unknown))}, and this run has no such step: "
                "resume with the options of the run that wrote it"
            )

    def step(self, elements: Sequence[Any], watermark: int, present: int) -> bool:
        """One bundle: the elements, then every timer that is due. Returns whether there were any of either.

        When it returns, nothing is in flight.
        """
        active = bool(elements)
        for step in self._steps:
            step.runner.start()
        for element in elements:
            self._source.receive(GlobalWindows.windowed_value(element, MIN_TIMESTAMP))
        for step in self._steps:  # upstream first, so that no timer overtakes an element
            while step.fire(beam.TimeDomain.WATERMARK, watermark) or step.fire(beam.TimeDomain.REAL_TIME, present):
                active = True
            step.runner.finish()
        return active

    def close(self) -> None:
        for step in self._steps:
            step.runner.teardown()


class _Consumers(Receiver):
    def __init__(self) -> None:
        self.runners: list[DoFnRunner] = []

    def receive(self, windowed_value: Any) -> None:
        for runner in self.runners:
            runner.process(windowed_value)


class _Step(userstate.UserStateContext):
    def __init__(self, node: Any, outputs: dict[Any, _Consumers], states: dict[str, StepState]) -> None:
        pardo = node.transform
        if not isinstance(pardo, beam.ParDo) or node.side_inputs:
            raise NotImplementedError(f"the local engine cannot run {node.full_label}")
        self.name = step_name(node.full_label)
        self._timer_specs = {spec.name: spec for spec in userstate.get_dofn_specs(pardo.dofn)[1]}
        stateful = userstate.is_stateful_dofn(pardo.dofn)
        self._state = states.setdefault(self.name, StepState()) if stateful else StepState()
        # Without a step name, the runner passes an exception on as it is.
        arguments: Any = pardo.dofn, pardo.args, pardo.kwargs, [], node.inputs[0].windowing, outputs
        self.runner = DoFnRunner(
            *arguments, state=DoFnState(CounterFactory()), user_state_context=self if stateful else None
        )
        self.runner.setup()

    def get_state(self, state_spec: Any, key: Any, window: Any) -> Any:
        return _CELLS[type(state_spec)](self._state.cells, (_encoded(key), state_spec.name), state_spec.coder)

    def get_timer(self, timer_spec: Any, key: Any, window: Any, timestamp: Any, pane: Any) -> Timer:
        return Timer(self._state.timers, (_encoded(key), timer_spec.name))

    def fire(self, domain: str, until: int) -> bool:
        """Fires the timers of one time domain that are due, oldest first, and says whether there were any."""
        timers, specs = self._state.timers, self._timer_specs
        due = sorted((at, slot) for slot, at in timers.items() if at <= until and specs[slot[1]].time_domain == domain)
        for at, (key, name) in due:
            if timers.get((key, name)) == at:  # an earlier one may have moved it
                del timers[key, name]
                timestamp = Timestamp(micros=at)
                self.runner.process_user_timer(
                    specs[name], _decoded(key), GlobalWindow(), timestamp, PANE_INFO_UNKNOWN, ""
                )
        return bool(due)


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
