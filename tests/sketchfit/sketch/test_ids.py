import numpy as np
import pyarrow as pa
import pytest

from sketchfit._base.errors import InputError
from sketchfit._sketch.ids import combine_ids, hash_ids


@pytest.mark.parametrize("number", [0, 17, -17, 2**53 + 1, 2**63 - 1, -(2**63), 2**63, 2**64 - 1])
def test_an_integer_and_its_text_are_one_id(number):
    forms = [[number], [str(number)], np.array([number]), np.array([str(number)]), pa.array(np.array([number]))]
    forms += [pa.array(["skipped", str(number)])[1:], pa.array([str(number)]).dictionary_encode()]
    forms += [pa.chunked_array([[], [str(number)]], pa.large_string())]
    assert len({hash_ids(form).item() for form in forms}) == 1


def test_lookalikes_are_different_ids():
    ids = [0, "-0", "00", "", "-", 7, "07", "+7", " 7", "7.0", "7\0", -1, 2**64 - 1, 2**64 + 7, -(2**63) - 1, 2**63 - 1]
    ids += [2**53, 2**53 + 1, "abcdefgh", "abcdefgh\0", "abcdefghi", "é", 10**19 - 1, 10**19 - 1 - 2**64]
    assert len(set(hash_ids(ids).tolist())) == len(ids)


def test_hashes_never_change():
    assert hash_ids([17, "a", 2**63]).tolist() == [9260656408219841379, 677702050853578258, 3383179933845550301]


def test_combined_ids_depend_on_each_part_and_on_their_order():
    first, second = (hash_ids(part.ravel()) for part in np.indices((100, 100)))
    assert len(set(combine_ids(first, second).tolist())) == 10_000


@pytest.mark.parametrize("ids", [[1.5], [None], [True], pa.array([1, None]), pa.array([1.5])])
def test_other_values_are_refused(ids):
    with pytest.raises(InputError, match="id"):
        hash_ids(ids)
