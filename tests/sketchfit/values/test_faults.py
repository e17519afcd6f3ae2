import pickle

from sketchfit._base.messages import Message, for_python
from sketchfit._values.faults import Reason, Subject


def test_a_reason_keeps_its_facts_behind_a_context_and_through_a_shuffle():
    reason = Reason("'x' is missing", Message(": pass {missing:zero}"), Subject("feature", "x"))
    sent = pickle.loads(pickle.dumps("in the update's 'after', " + reason))
    assert sent == "in the update's 'after', 'x' is missing: pass --missing zero"
    assert (sent.finding, sent.subject) == ("in the update's 'after', 'x' is missing", ("feature", "x"))
    assert for_python(sent).endswith('pass `missing="zero"`')
