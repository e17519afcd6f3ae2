"""Batches give their results in order, wherever the work is done."""

from contextlib import closing

from transforms import batches


def test_only_batches_that_may_be_shared_start_helpers_and_the_order_stays(monkeypatch):
    monkeypatch.setattr(batches, "_SECONDS_ALONE", 0)
    found = []
    with closing(batches.Batches(sorted, most=2, most_bytes=10, processes=1)) as own:
        for number in range(0, 16, 2):
            assert not own.add(number, number, 1, may_share=number not in (0, 2, 10))
            assert own.add(number + 1, number + 1, 1)
            found += own.finish(wait=False)
            assert bool(own._helpers) == (number >= 4)
        found += own.finish(wait=True)
    assert found == [([number, number + 1],) * 2 for number in range(0, 16, 2)]
