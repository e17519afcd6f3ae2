"""How much a Kafka reader on a cluster reads in one bundle."""

from transforms.io.kafka.splittable import _Connected


def turns(connected, waits, behind=True):
    for seconds in waits:
        connected.used -= seconds
        most = connected.begin_turn()
        connected.polls = most if behind else 1
        yield most


def test_a_reader_that_is_behind_reads_on_until_the_later_steps_keep_it_waiting():
    assert list(turns(_Connected(), [1] * 6 + [30] * 5 + [1])) == [1, 2, 4, 8, 16, 16, 8, 4, 2, 1, 1, 2]


def test_a_quiet_spell_does_not_let_it_flood_them():
    assert max(turns(_Connected(), [0.2] * 10, behind=False)) == 2
