"""Updates of the id from AWS DMS, with the before images that its manual describes."""

import pytest

from tests.sketchfit.events.reading import write
from tests.sketchfit.upsert.following import Follower, from_files

OLD, NEW = {"id": 1, "shop": "a", "x": 1, "y": 0}, {"id": 3, "shop": "a", "x": 2, "y": 0}


def dms(operation, row, **others):
    return {"data": row, "metadata": {"record-type": "data", "operation": operation}, **others}


@pytest.mark.parametrize("id_field", [(), ("shop", "id"), "data.id"])
@pytest.mark.parametrize(
    ("update", "left"),
    [
        (dms("update", NEW, **{"before-image": {"id": 1}}), [2]),
        (dms("update", NEW, before=OLD), [2]),
        (dms("update", NEW, previous={"ID": 1, "SHOP": None}), [2]),
        (dms("update", NEW | {"BI_id": 1}), [2]),
        (dms("update", NEW | {"gone": True}, before={"id": 1}), []),
        (dms("update", NEW | {"id": 1}, before={}), [2]),
        (dms("update", NEW | {"id": 1}, before={"x": 1}), [2]),
        (dms("update", NEW, before={"id": 3}), [1, 2]),
    ],
)
def test_an_update_of_the_id_removes_the_old_row(update, left, id_field, tmp_path):
    follower = Follower(tmp_path, format="dms", id_field=id_field, delete_when="gone")
    follower.take([dms("insert", OLD), update])
    assert (follower.xs, follower.rejections) == (left, [])


def test_a_file_in_s3_has_the_old_id_in_a_column(tmp_path):
    lines = "Op,id,x,y,BI_id\nI,1,1,0,\nI,2,5,1,\nU,3,2,0,1\nU,2,6,1,2\nU,2,7,1,\n"
    follower = from_files(write(tmp_path / "changes.csv", lines), features=())
    assert (follower.xs, follower.rejections) == ([2, 7], [])
