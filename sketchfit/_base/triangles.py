"""Stores a covariance matrix C as text, in the form of its root: the upper triangular matrix R with C = RᵀR.

The text is the triangle's rows, as little-endian doubles in Base64. The variance of a sum with the weights w is |Rw|².
That loses half as many digits to cancellation as wᵀCw does, which matters for a feature that is far from 0, such as
seconds since 1970.
"""

from __future__ import annotations

from base64 import b64decode, b64encode
from functools import cache

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats


def packed_roots(roots: Floats) -> list[str | None]:
    """Encodes a stack of roots as text, one text for each. A root that is not finite gives None.

    A root may be any matrix R with C = RᵀR. It is made triangular first.
    """
    count, height, width = roots.shape
    is_finite = np.asarray(np.isfinite(roots).all(axis=(1, 2)))
    tall = np.zeros((count, max(height, width), width))
    tall[is_finite, :height] = roots[is_finite]
    triangles = np.asarray(np.linalg.qr(tall, mode="r"))
    triangles *= np.where(triangles.diagonal(axis1=1, axis2=2) < 0, -1.0, 1.0)[:, :, None]
    numbers = np.ascontiguousarray(triangles[:, _upper(width)] + 0.0, "<f8")
    return [b64encode(own).decode() if is_known else None for own, is_known in zip(numbers, is_finite, strict=True)]


def unpacked_root(text: str, width: int) -> Floats:
    """Decodes the triangle R from its text. Raises `ValueError` if the text is not a triangle of this width."""
    numbers, triangle = np.frombuffer(b64decode(text, validate=True), "<f8"), np.zeros((width, width))
    if len(numbers) != width * (width + 1) // 2 or not np.isfinite(numbers).all():
        raise ValueError(f"not a triangle of width {width}")
    triangle[_upper(width)] = numbers
    return triangle


@cache
def _upper(width: int) -> NDArray[np.bool_]:
    """A mask of a square matrix's upper triangle, with the diagonal."""
    return np.triu(np.ones((width, width), np.bool_))
