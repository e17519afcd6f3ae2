import pickle

from sketchfit._base.messages import Message, advice, for_python
from sketchfit._values.faults import Reason, Subject


def test_a_reason_keeps_its_facts_behind_a_context_and_through_a_shuffle():
    reason = Reason("'x' is missing", Message(": pass {missing:zero}"), Subject("feature", "x"))
    sent = pickle.loads(pickle.dumps("in the update's 'after', " + reason))
    assert sent == "in the update's 'after', 'x' is missing: pass --missing zero"
    assert (sent.finding, sent.subject) == ("in the update's 'after', 'x' is missing", ("feature", "x"))
    assert for_python(sent).endswith('pass `missing="zero"`')


def test_advice_is_left_out_for_a_caller_who_cannot_follow_it():
    reason = pickle.loads(pickle.dumps("'x' is 'a: b'" + advice("pass {missing:zero}, or {decimal:comma}")))
    assert reason == "'x' is 'a: b': pass --missing zero, or --decimal comma"
    assert for_python(reason, known=["missing"]) == "'x' is 'a: b'"
    assert for_python(reason, known=["missing", "decimal"]) == for_python(reason)


def test_a_colon_in_a_value_is_not_the_start_of_advice():
    reason = Message("'kind' is {!r}, not one of its {categorical} levels", "note: new")
    assert for_python(reason, known=()) == "'kind' is 'note: new', not one of its `categorical` levels"
