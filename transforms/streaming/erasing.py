"""A step keeps an insert and its delete side by side until they meet. This timer makes them meet, and so cancel.

No step sets it, because on a cluster it would hold the watermark back. The local loop sets it for every key.
"""

from __future__ import annotations

import apache_beam as beam
from apache_beam.transforms.userstate import TimerSpec

TIMER = TimerSpec.prefix + "erase"


def erase_timer() -> TimerSpec:
    return TimerSpec("erase", beam.TimeDomain.REAL_TIME)
