"""Fills NUMBA_CACHE_DIR while the image is built, so that no worker compiles."""

import os
from importlib import import_module
from pathlib import Path

import sketchfit

# Numba can tie its cache to a source file's exact time, and an image keeps only whole seconds.
for source in Path(sketchfit.__file__).parent.rglob("*.py"):
    os.utime(source, (int(source.stat().st_mtime),) * 2)

for module in (
    "_sketch.sketch",
    "_formats",
    "_changes.unread_marks",
    "_regression.model",
    "_changes.upsert.resolve",
):
    import_module(f"sketchfit.{module}").warm_up()  # imported only now, since Numba reads the times on import

# Numba ignores a cache that it could not write to, and workers may run as any user.
for folder, _, _ in os.walk(os.environ["NUMBA_CACHE_DIR"]):
    os.chmod(folder, 0o1777)
