"""A write that the runner refuses fails the bundle, in Beam's own worker code."""

from contextlib import nullcontext

import apache_beam as beam
import pytest
from apache_beam.portability.api import beam_fn_api_pb2 as api
from apache_beam.runners.worker import bundle_processor, sdk_worker, statecache

from transforms.state_writes import check_state_writes


class Runner:
    def __init__(self, refused):
        self.refused, self.done = refused, []

    def answer(self, request):
        self.done.append(request)
        return sdk_worker._Future().set(api.StateResponse(error="the disk is full" * (request == self.refused)))

    def append_raw(self, key, data):
        return self.answer("append")

    def clear(self, key):
        return self.answer("clear")


@pytest.mark.parametrize("refused", [None, "clear", "append"])
def test_a_refused_write_is_an_error(refused, monkeypatch):
    kind = bundle_processor.SynchronousBagRuntimeState
    monkeypatch.setattr(kind, "commit", kind.commit)  # puts Beam's own back afterwards
    check_state_writes.__wrapped__()
    handler = sdk_worker.GlobalCachingStateHandler(statecache.StateCache(0), runner := Runner(refused))
    value = bundle_processor.ReadModifyWriteRuntimeState(kind(handler, api.StateKey(), beam.coders.VarIntCoder()))
    value.write(1)
    with pytest.raises(Exception, match="the disk is full") if refused else nullcontext():
        value.commit()
    assert runner.done == ["clear", "append"]
