"""A step that waits must not keep another step of its worker from getting input."""

import threading

from apache_beam.portability.api import beam_fn_api_pb2
from apache_beam.runners.worker import data_plane, statesampler

from transforms.input_queue import input_set_aside


def test_a_full_queue_stops_the_channel_until_its_messages_are_set_aside():
    kind, names = beam_fn_api_pb2.Elements, [*["waiting"] * 10, "reader"]
    parts = [kind.Data(instruction_id=name, transform_id="t", data=b"%d" % at) for at, name in enumerate(names)]
    parts.append(kind.Data(instruction_id="waiting", transform_id="t", is_last=True))
    channel = data_plane._GrpcDataChannel()
    reading = threading.Thread(target=channel._read_inputs, args=[[kind(data=[each]) for each in parts]], daemon=True)
    reading.start()
    reading.join(0.3)
    assert channel._receiving_queue("reader").qsize() == 0
    with statesampler.instruction_id("waiting"), input_set_aside():
        reading.join(30)
        assert channel._receiving_queue("reader").qsize() == 1
    assert [int(each.data) for each in channel.input_elements("waiting", ["t"])] == [*range(10)]
    channel.close()
