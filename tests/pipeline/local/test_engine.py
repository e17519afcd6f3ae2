"""The canary for Beam's private names: these fail first when a release of Beam moves them."""

import apache_beam as beam
import pytest
from apache_beam.transforms.userstate import BagStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from pipeline.local.checkpoint import Checkpoint
from pipeline.local.engine import Engine
from pipeline.local.state import StepState
from sketchfit._base.errors import SketchfitError


class SumUntil(beam.DoFn):
    NUMBERS = BagStateSpec("numbers", beam.coders.VarIntCoder())
    END = TimerSpec("end", beam.TimeDomain.WATERMARK)

    def process(self, element, numbers=beam.DoFn.StateParam(NUMBERS), end=beam.DoFn.TimerParam(END)):
        (_, until), number = element
        numbers.add(number)
        end.set(Timestamp(micros=until))

    @on_timer(END)
    def on_end(self, key=beam.DoFn.KeyParam, numbers=beam.DoFn.StateParam(NUMBERS)):
        yield key, sum(numbers.read())
        numbers.clear()


def test_state_and_timers_survive_a_checkpoint_and_leave_nothing(tmp_path):
    seen = []

    def twice():
        return "First" >> beam.ParDo(SumUntil()) | "Second" >> beam.ParDo(SumUntil()) | beam.Map(seen.append)

    engine = Engine(twice())
    engine.step([(("a", 10), 1), ((None, 0), 5), (("a", 10), 2)], watermark=9, present=0)
    assert seen == [((None, 0), 5)]
    Checkpoint(b"here", engine.states).save(str(tmp_path))

    resumed = Checkpoint.load(str(tmp_path))
    engine = Engine(twice(), resumed.states)
    engine.step([(("a", 10), 4)], watermark=10, present=0)
    assert (resumed.position, seen[1:]) == (b"here", [(("a", 10), 7)])
    assert list(engine.states.values()) == [StepState(), StepState()]


def test_a_steps_error_comes_through_as_it_is():
    def fail(element):
        raise SketchfitError("the disk is full")

    with pytest.raises(SketchfitError, match=r"^the disk is full$"):
        Engine(beam.Map(fail)).step([1], 0, 0)


def test_a_checkpoint_that_is_cut_anywhere_is_refused(tmp_path):
    Checkpoint(b"", {"Step": StepState({(b"1", "cell"): [b"x" * 50]}, {(b"1", "timer"): 7})}).save(str(tmp_path))
    whole = (tmp_path / ".checkpoint").read_bytes()
    for length in range(len(whole)):
        (tmp_path / ".checkpoint").write_bytes(whole[:length])
        with pytest.raises(SketchfitError, match="damaged"):
            Checkpoint.load(str(tmp_path))


def test_state_for_a_step_that_the_run_lacks_is_refused_by_name():
    with pytest.raises(SketchfitError, match="state of Accumulate, and this run has no such step"):
        Engine("Sum" >> beam.ParDo(SumUntil()), {"Accumulate": StepState()})
