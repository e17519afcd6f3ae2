import io
import json

import fastavro
import pytest

from sketchfit._snapshots.avro import snapshot_to_avro
from tests.outputs import fitted
from tests.scenarios import FLAGS, START, history, snapshots


@pytest.mark.parametrize("flags", [[], ["--window=1m", "--cumulative", "--loss=quantile", "--quantile=0.3"]])
def test_avro_holds_every_field_of_the_json(tmp_path, flags):
    _, rows = history(1500, minutes=2)
    lone = {"op": "delete", "id": -1, "ts": START, "shop": "closed", "x1": 0, "x2": 0, "y": 0}
    out = fitted(tmp_path / "out", [*rows, lone], *FLAGS, "--save_avro", *flags)
    stored = snapshots(out)
    assert {each["coefficients"] is None for each in stored.values()} == {False, True}
    for folder, document in stored.items():
        data = (out / folder / "model.avro").read_bytes()
        assert data == snapshot_to_avro(document)
        (record,) = fastavro.reader(io.BytesIO(data))
        if window := record["window"]:
            window |= {name: f"{window[name]:%Y-%m-%dT%H:%M:%SZ}" for name in ("start", "end")}
        del document["checksum"]
        document = dict.fromkeys(("cells", "clusters", "absorbed", "shrinkage", "prior", "run")) | document
        document["options"] |= {"robust_errors": False, "power": None, "shrink_keys": False, "auto_l2": False}
        document["quality"] = document["quality"] and document["quality"] | {"weight": None, "dispersion": None}
        assert record | {"encoding": json.loads(record["encoding"])} == document | {"evaluation": None, "generation": 0}
