"""Submissions to mocks of Dataflow and Cloud Storage. `test_deploy.py` runs these where there is only loopback,
because Beam's checks of its options can call Google's own services.
"""

import json
import socket
import threading
from http.server import ThreadingHTTPServer
from typing import ClassVar

import pytest

from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import WindowSum
from sketchfit._snapshots.admission import Admission, enter
from sketchfit._snapshots.document import window_of
from sketchfit._snapshots.history import LastJob
from sketchfit._snapshots.layout import folder_of
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._stream.drained import DrainedWindows
from tests.integration.gcs import Storage
from tests.integration.test_object_store import with_changes
from tests.scenarios import run

OUT = "gs://bucket/models"
JOB = ["--input=pubsub://projects/some-project/subscriptions/s", "--label=y", "--features=x", "--window=1h"]


class Google(Storage):
    jobs: ClassVar = []
    refusal = None

    def do_POST(self):
        if not self.place()[0].endswith("/jobs"):
            return super().do_POST()
        job = json.loads(self.body())
        if self.refusal:
            return self.answer(403, {"error": {"code": 403, "message": self.refusal}})
        self.jobs.append(job)
        return self.answer(200, {"id": str(len(self.jobs)), "name": job["name"]})


@pytest.fixture
def submit(monkeypatch):
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    monkeypatch.setattr("apache_beam.internal.gcp.auth.get_service_credentials", lambda options: None)
    with ThreadingHTTPServer(("127.0.0.1", 0), Google) as server:
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", address := f"http://localhost:{server.server_port}")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        cloud = ["--runner=DataflowRunner", "--project=some-project", "--region=europe-west1", "--no_auth"]
        cloud += ["--temp_location=gs://bucket/temp", "--sdk_container_image=worker:1", "--sdk_location=container"]
        cloud += [f"--dataflow_endpoint={address}"]
        yield lambda *more: run(*JOB, *cloud, "--no_wait_until_finish", *more)
        server.shutdown()
    Google.objects.clear()
    Google.jobs.clear()


def stored():
    return {name: each for name, each in Google.objects.items() if name.startswith("models/")}


def run_and_drain(submit):
    """What the workers of a job do to the folder. Returns the snapshot's name."""
    assert submit(f"--output={OUT}") == 0
    enter(Admission(OUT, name := LastJob.read(OUT).name))
    SnapshotStore(OUT).write(document := with_changes(1))
    DrainedWindows(OUT, name).leave(folder := folder_of("north", window_of(document)), WindowSum(Shape(["x"])))
    return folder


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
def test_a_submission_that_fails_changes_nothing(overwrite, submit, monkeypatch, capsys):
    monkeypatch.setattr("pipeline.preflight.check_subscription", lambda address: None)
    folder, before = run_and_drain(submit), stored()
    validated = "--dataflow_endpoint=https://dataflow.invalid"  # Beam skips its checks for localhost
    assert submit(f"--output={OUT}", "--job_name=Bad_Name", validated, *overwrite) == 2
    assert "Bad_Name" in capsys.readouterr().err
    assert submit(f"--output={OUT}", "--dry_run=true", *overwrite) == 0
    with monkeypatch.context() as patched:
        patched.setattr(Google, "refusal", "The caller may not create jobs")
        assert submit(f"--output={OUT}", *overwrite) == 1
    assert "may not create jobs" in capsys.readouterr().err.splitlines()[-1]
    assert (stored(), len(Google.jobs)) == (before, 1)

    assert submit(f"--output={OUT}", *overwrite) == 0
    assert (SnapshotStore(OUT).folders(), len(Google.jobs)) == ([] if overwrite else [folder], 2)
    assert not [name for name in stored() if ".closed" in name or "gaps" in name]


def test_a_job_that_was_accepted_but_never_started_does_not_hide_the_drain_before_it(submit, capsys):
    run_and_drain(submit)
    assert [submit(f"--output={OUT}") for _ in range(3)] == [0, 0, 0]
    enter(Admission(OUT, LastJob.read(OUT).name))  # it has read some messages, and is cancelled
    assert submit(f"--output={OUT}") == 2
    assert "--accept_gaps" in capsys.readouterr().err


def test_a_local_output_is_refused(submit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert submit() == 2
    assert "--output gs://" in capsys.readouterr().err
    assert not (Google.jobs or list(tmp_path.iterdir()))


def test_a_template_is_written_with_its_job_admitted(submit):
    assert submit(f"--output={OUT}", "--template_location=gs://bucket/template") == 0
    enter(admission := Admission(OUT, LastJob.read(OUT).name))
    assert (admission.has_started, "template" in Google.objects, Google.jobs) == (True, True, [])
