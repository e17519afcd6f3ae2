"""Reads and writes files on object stores and other remote file systems, with Beam's options and credentials.

A conditional write is one that the store carries out only if the file has not changed since it was read.
"""

from __future__ import annotations

import copy
import io
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, BinaryIO, ClassVar

from sketchfit._base.errors import InputError
from sketchfit._base.imports import import_beam

Version = str | int | None
"""An object's version, for conditional writes: its ETag on S3, and its generation number on GCS.

It is "" or 0 if the object does not exist, and None where the store cannot write conditionally.
"""

IN_FLIGHT = 32
"""How many requests are sent to an object store at once."""

_UNCOMPRESSED = "uncompressed"
_DELETED_AT_ONCE = 1000
_PRECONDITION_FAILED = 412


def file_systems(path: str) -> Any:
    """Imports Beam's `FileSystems`, gives it default options if it has none, and checks that it supports the path."""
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
    """The file operations for the store that holds this path."""
    return {"s3": S3Files, "gs": GcsFiles}.get(path.partition("://")[0], RemoteFiles)(path)


class RemoteFiles:
    """File operations on any of Beam's file systems. Subclasses add conditional writes."""

    absent_version: Version = None
    """The `Version` of an object that does not exist."""

    def __init__(self, path: str) -> None:
        self._systems = file_systems(path)

    def exists(self, path: str) -> bool:
        return self._systems.exists(path)

    def stamp(self, path: str) -> tuple[int, float] | None:
        """A file's size and its modification time in seconds, or None if it does not exist."""
        found = self._systems.match([path])[0].metadata_list
        return next(((each.size_in_bytes, each.last_updated_in_seconds) for each in found if each.path == path), None)

    def under(self, folder: str) -> Iterator[tuple[str, int, float]]:
        """Yields the path, size and modification time of each file under a folder, at any depth."""
        for each in self._systems.match([f"{folder}/**"])[0].metadata_list:
            yield each.path, each.size_in_bytes, each.last_updated_in_seconds

    def children(self, folder: str) -> set[str]:
        """The names of the files and folders directly inside a folder."""
        return {path.removeprefix(f"{folder}/").partition("/")[0] for path, _, _ in self.under(folder)}

    def read_version(self, path: str) -> tuple[bytes | None, Version]:
        """A file's contents, or None if it does not exist, and its version."""
        return self.read(path) if self.exists(path) else None, None

    def write_over(self, path: str, data: bytes, version: Version) -> bool:
        """Writes a file only if it still has this version, and returns whether it was written."""
        raise NotImplementedError("this file system has no conditional writes")

    def open(self, path: str) -> BinaryIO:
        return self._systems.open(path, compression_type=_UNCOMPRESSED)

    def read(self, path: str) -> bytes:
        with self.open(path) as file:
            return file.read()

    def write(self, path: str, data: bytes, draft: str) -> None:
        """Writes a file atomically.

        On HDFS it is written to `draft` and renamed, which an object store does not need.
        """
        renames = path.startswith("hdfs://")
        with self._systems.create(draft if renames else path, compression_type=_UNCOMPRESSED) as file:
            file.write(data)
        if renames:
            self._systems.rename([draft], [path])

    def delete(self, paths: Sequence[str]) -> None:
        self._systems.delete(paths)


class GcsFiles(RemoteFiles):
    """Files on Google Cloud Storage.

    Beam's file system has no conditional writes, and lists only whole trees, so this uses Beam's client directly.
    """

    absent_version = 0

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._bucket, _, _ = path.removeprefix("gs://").partition("/")

    def children(self, folder: str) -> set[str]:
        prefix = self._name(f"{folder}/")
        found = self._client.list_blobs(self._bucket, prefix=prefix, delimiter="/")
        return {name.removeprefix(prefix).rstrip("/") for name in [*(each.name for each in found), *found.prefixes]}

    def read_version(self, path: str) -> tuple[bytes | None, Version]:
        blob = self._client.bucket(self._bucket).get_blob(self._name(path))
        return (self.read(path), blob.generation) if blob else (None, 0)

    def write_over(self, path: str, data: bytes, version: Version) -> bool:
        blob = self._client.bucket(self._bucket).blob(self._name(path))
        try:
            blob.upload_from_string(data, "application/octet-stream", if_generation_match=version)
        except Exception as error:
            if getattr(error, "code", None) != _PRECONDITION_FAILED:
                raise
            return False
        return True

    @property
    def _client(self) -> Any:
        from apache_beam.io.gcp.gcsio import GcsIO

        return GcsIO(pipeline_options=self._systems.get_filesystem("gs://")._pipeline_options).client

    def _name(self, path: str) -> str:
        """The object's name within its bucket."""
        return path.removeprefix(f"gs://{self._bucket}/")


class S3Files(RemoteFiles):
    """Files on S3, through one shared client. Beam would make one for every call, which is slower than the call."""

    _lock = threading.Lock()
    # A tuple of Beam's options, a pair of the process id and the AWS_ variables, and the client that was made for them.
    # A new client is made if either of the first two has changed.
    _kept: tuple[Any, Any, Any] = None, None, None
    # Whether the store enforces conditional writes, by client and bucket.
    _honours_conditions: ClassVar[dict[tuple[Any, str], bool]] = {}

    def __init__(self, path: str) -> None:
        options = file_systems(path).get_filesystem(path)._options
        from apache_beam.io.aws.clients.s3.boto3_client import Client

        setting = os.getpid(), {name: os.environ[name] for name in os.environ if name.startswith("AWS_")}
        with self._lock:
            if S3Files._kept[0] is not options or S3Files._kept[1] != setting:
                S3Files._kept, S3Files._honours_conditions = (options, setting, Client(options)), {}
                with suppress(AttributeError):  # Beam passes no size for the pool, which keeps only ten connections
                    S3Files._kept[2].client._endpoint.http_session._manager.connection_pool_kw["maxsize"] = IN_FLIGHT
            self._beam_client = S3Files._kept[2]
        self._client = self._beam_client.client
        self._bucket = self._client, _bucket_and_key(path)["Bucket"]
        self.absent_version = "" if self._honours_conditions.get(self._bucket) else None

    def exists(self, path: str) -> bool:
        return self.stamp(path) is not None

    def stamp(self, path: str) -> tuple[int, float] | None:
        return (head["ContentLength"], head["LastModified"].timestamp()) if (head := self._head(path)) else None

    def read_version(self, path: str) -> tuple[bytes | None, Version]:
        try:
            found = self._client.get_object(**_bucket_and_key(path))
        except self._client.exceptions.NoSuchKey:
            return None, ""
        return found["Body"].read(), found["ETag"]

    def write_over(self, path: str, data: bytes, version: Version) -> bool:
        """Writes a file only if it still has this version, and returns whether it was written.

        Some S3-compatible stores ignore conditions. To detect that, the first new object in a bucket is sent twice: a
        store that checks the condition refuses it the second time.
        """
        is_written = self._put(path, data, version)
        if is_written and not version and self._bucket not in self._honours_conditions:
            self._honours_conditions[self._bucket] = False
            self._honours_conditions[self._bucket] = not self._put(path, data, version)
        return is_written

    def _put(self, path: str, data: bytes, version: Version) -> bool:
        """Sends one conditional write, and returns whether the store accepted it."""
        condition = {"IfMatch": version} if version else {"IfNoneMatch": "*"}
        try:
            self._client.put_object(
                **_bucket_and_key(path), Body=data, ContentType="application/octet-stream", **condition
            )
        except self._client.exceptions.ClientError as error:
            if (status := _status_of(error)) == 501:  # a store that is like S3, but has no conditions
                self.write(path, data, "")
                return True
            if status not in (_PRECONDITION_FAILED, 409) and error.response["Error"]["Code"] != "NoSuchKey":
                raise
            return False
        return True

    def children(self, folder: str) -> set[str]:
        bucket, prefix = _bucket_and_key(f"{folder}/").values()
        names = []
        for page in self._client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix, Delimiter="/"):
            names += [each["Key"] for each in page.get("Contents", ())]
            names += [each["Prefix"] for each in page.get("CommonPrefixes", ())]
        return {name.removeprefix(prefix).rstrip("/") for name in names}

    def _head(self, path: str) -> dict[str, Any]:
        """An object's metadata, which is empty if the object does not exist."""
        try:
            return self._client.head_object(**_bucket_and_key(path))
        except self._client.exceptions.ClientError as error:
            if _status_of(error) == 404:
                return {}
            raise

    def under(self, folder: str) -> Iterator[tuple[str, int, float]]:
        bucket, prefix = _bucket_and_key(f"{folder}/").values()
        for page in self._client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix):
            for each in page.get("Contents", ()):
                yield f"s3://{bucket}/{each['Key']}", each["Size"], each["LastModified"].timestamp()

    def open(self, path: str) -> BinaryIO:
        from apache_beam.io.aws.s3io import S3IO

        return S3IO(client=copy.copy(self._beam_client)).open(path, "rb")  # a Beam client tracks one download

    def read(self, path: str) -> bytes:
        return self._client.get_object(**_bucket_and_key(path))["Body"].read()

    def write(self, path: str, data: bytes, draft: str) -> None:
        if len(data) < 2**32:
            self._client.put_object(**_bucket_and_key(path), Body=data, ContentType="application/octet-stream")
        else:  # too much for one request
            self._client.upload_fileobj(io.BytesIO(data), **_bucket_and_key(path))

    def delete(self, paths: Sequence[str]) -> None:
        for start in range(0, len(paths), _DELETED_AT_ONCE):
            objects = [{"Key": _bucket_and_key(path)["Key"]} for path in paths[start : start + _DELETED_AT_ONCE]]
            answer = self._client.delete_objects(
                Bucket=_bucket_and_key(paths[0])["Bucket"], Delete={"Objects": objects}
            )
            for error in answer.get("Errors", ()):
                raise OSError(f"{error['Key']}: {error['Message']}")


def _status_of(error: Any) -> int:
    return error.response["ResponseMetadata"]["HTTPStatusCode"]


def _bucket_and_key(path: str) -> dict[str, str]:
    """The bucket and key of an `s3://` path, as boto3's keyword arguments."""
    bucket, _, key = path.removeprefix("s3://").partition("/")
    return {"Bucket": bucket, "Key": key}
