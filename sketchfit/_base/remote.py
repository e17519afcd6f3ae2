"""Object stores and other remote file systems, with Beam's options and credentials."""

from __future__ import annotations

import copy
import io
import os
import threading
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

from sketchfit._base.errors import InputError
from sketchfit._base.imports import import_beam

_AS_IT_IS = "uncompressed"
_DELETED_AT_ONCE = 1000


def file_systems(path: str) -> Any:
    """Beam's `FileSystems`, ready for a remote path."""
    import_beam()
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.options.value_provider import RuntimeValueProvider

    if FileSystems._pipeline_options is None and not RuntimeValueProvider.runtime_options:
        FileSystems.set_options(PipelineOptions([]))  # outside a pipeline there are none, and S3 insists on some
    try:
        FileSystems.get_filesystem(path)
    except ValueError:
        raise InputError(f"no file system for {path}: gs:// needs the gcp extra, and s3:// the s3 extra") from None
    return FileSystems


def remote_files(path: str) -> RemoteFiles:
    return S3Files(path) if path.startswith("s3://") else RemoteFiles(path)


class RemoteFiles:
    """Any of Beam's file systems."""

    def __init__(self, path: str) -> None:
        self._systems = file_systems(path)

    def exists(self, path: str) -> bool:
        return self._systems.exists(path)

    def stamp(self, path: str) -> tuple[int, float] | None:
        """The size and the time of the last change, in seconds."""
        found = self._systems.match([path])[0].metadata_list
        return next(((each.size_in_bytes, each.last_updated_in_seconds) for each in found if each.path == path), None)

    def under(self, folder: str) -> Iterator[tuple[str, int, float]]:
        """Each file's path and stamp, at any depth."""
        for each in self._systems.match([f"{folder}/**"])[0].metadata_list:
            yield each.path, each.size_in_bytes, each.last_updated_in_seconds

    def open(self, path: str) -> BinaryIO:
        return self._systems.open(path, compression_type=_AS_IT_IS)

    def read(self, path: str) -> bytes:
        with self.open(path) as file:
            return file.read()

    def write(self, path: str, data: bytes, draft: str) -> None:
        """An object store shows an object only once it is whole. A file system needs the draft, and a rename."""
        renames = path.startswith("hdfs://")
        with self._systems.create(draft if renames else path, compression_type=_AS_IT_IS) as file:
            file.write(data)
        if renames:
            self._systems.rename([draft], [path])

    def delete(self, paths: Sequence[str]) -> None:
        self._systems.delete(paths)


class S3Files(RemoteFiles):
    """Beam makes a client for every call, which takes far longer than the call. This keeps the one that it makes."""

    _lock = threading.Lock()
    _kept: tuple[Any, Any, Any] = None, None, None  # Beam's options, the process and its settings, the client

    def __init__(self, path: str) -> None:
        options = file_systems(path).get_filesystem(path)._options
        from apache_beam.io.aws.clients.s3.boto3_client import Client

        setting = os.getpid(), {name: os.environ[name] for name in os.environ if name.startswith("AWS_")}
        with self._lock:
            if S3Files._kept[0] is not options or S3Files._kept[1] != setting:
                S3Files._kept = options, setting, Client(options)
            self._beams = S3Files._kept[2]
        self._client = self._beams.client

    def exists(self, path: str) -> bool:
        return self.stamp(path) is not None

    def stamp(self, path: str) -> tuple[int, float] | None:
        try:
            head = self._client.head_object(**_place(path))
        except self._client.exceptions.ClientError as error:
            if error.response["ResponseMetadata"]["HTTPStatusCode"] == 404:
                return None
            raise
        return head["ContentLength"], head["LastModified"].timestamp()

    def under(self, folder: str) -> Iterator[tuple[str, int, float]]:
        bucket, prefix = _place(f"{folder}/").values()
        for page in self._client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix):
            for each in page.get("Contents", ()):
                yield f"s3://{bucket}/{each['Key']}", each["Size"], each["LastModified"].timestamp()

    def open(self, path: str) -> BinaryIO:
        from apache_beam.io.aws.s3io import S3IO

        return S3IO(client=copy.copy(self._beams)).open(path, "rb")  # the copy has a download of its own

    def read(self, path: str) -> bytes:
        return self._client.get_object(**_place(path))["Body"].read()

    def write(self, path: str, data: bytes, draft: str) -> None:
        if len(data) < 2**32:
            self._client.put_object(**_place(path), Body=data, ContentType="application/octet-stream")
        else:  # too much for one request
            self._client.upload_fileobj(io.BytesIO(data), **_place(path))

    def delete(self, paths: Sequence[str]) -> None:
        for start in range(0, len(paths), _DELETED_AT_ONCE):
            objects = [{"Key": _place(path)["Key"]} for path in paths[start : start + _DELETED_AT_ONCE]]
            answer = self._client.delete_objects(Bucket=_place(paths[0])["Bucket"], Delete={"Objects": objects})
            for error in answer.get("Errors", ()):
                raise OSError(f"{error['Key']}: {error['Message']}")


def _place(path: str) -> dict[str, str]:
    bucket, _, key = path.removeprefix("s3://").partition("/")
    return {"Bucket": bucket, "Key": key}
