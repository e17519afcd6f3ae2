"""The hash of `ids.hash_ids`, for one text and in plain Python, so that a prediction does not need Numba."""

from __future__ import annotations

import re

_MASK = 2**64 - 1
_TEXT = 0x74657874 << 32  # "text" in ASCII, which keeps texts apart from small integers


def hash_text(text: str) -> int:
    if re.fullmatch(r"0|-?[1-9][0-9]{0,18}", text) and -(2**63) <= int(text) < 2**63:
        return _mix(int(text))
    data = text.encode(errors="surrogatepass")
    state = _TEXT + len(data)
    for start in range(0, len(data), 8):
        state = _mix(state) ^ int.from_bytes(data[start : start + 8], "little")
    return _mix(state)


def _mix(word: int) -> int:
    """The output function of SplitMix64, as in `word_arithmetic.mix`."""
    word = (word + 0x9E3779B97F4A7C15) & _MASK
    word = ((word ^ word >> 30) * 0xBF58476D1CE4E5B9) & _MASK
    word = ((word ^ word >> 27) * 0x94D049BB133111EB) & _MASK
    return word ^ word >> 31
