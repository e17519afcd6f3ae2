import json

import pytest

from sketchfit._base.storage import Folder
from sketchfit._base.windows import Windows
from sketchfit._events.spec import EventSpec
from sketchfit._regression.options import FitOptions
from sketchfit._snapshots.run_record import RunRecord


@pytest.mark.parametrize(("streaming", "upsert", "version"), [(True, True, 2), (True, False, 1), (False, True, 1)])
def test_release_0_2_is_kept_from_resuming_only_a_stream_of_upserts(streaming, upsert, version, tmp_path):
    spec, files = EventSpec(label="y", features=["x"], upsert=upsert), Folder(str(tmp_path))
    (run := RunRecord(input="in", fit=FitOptions(), spec=spec, windows=Windows("1m"), streaming=streaming)).write(files)
    assert json.loads(files.read("run.json"))["format_version"] == version
    assert RunRecord.read(files).settings() == run.settings()
