"""Says in plain words what is amiss with the whole run, which no key's own windows show."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from pipeline.commands.report.activity import FEWEST, Activity
from pipeline.commands.report.numbers import roughly
from pipeline.commands.report.periods import Periods
from pipeline.commands.report.rejections import Rejections
from sketchfit._base.messages import counted

_NAMED = 5  # how many keys a notice names


def notices_of(activity: Activity, periods: Periods, rejections: Mapping[str | None, Rejections]) -> Iterator[str]:
    """The notices at the top of the page. `rejections` are each key's, and under None the whole run's."""
    end, unit = activity.end, activity.unit
    if outage := activity.outage():
        yield (
            f"No key has any rows in the {counted(outage.length, unit)} after {periods.at(outage.after).last}. "
            "Either no events came, or all were rejected."
        )
    if end and end.short_step is not None:
        period = periods.at(end.short_step)
        name = period.name if unit == "window" else f"up to {period.last}"
        rows = counted(activity.totals[end.short_step], "new row" if periods.are_cumulative else "row")
        yield (
            f"The last {unit}, {name}, has {rows}, where earlier ones had about {roughly(end.usual_rows)}. "
            f"The input may end early in that {unit}, it may be a quiet time, or rows may be missing. "
            f"So the page judges the keys only up to {periods.at(end.step).last}."
        )
    if end and (unplaced := rejections[None].unplaced) >= max(FEWEST, 0.1 * end.usual_rows):
        yield (
            f"{unplaced:,} rejected events belong to no window, because their key or their time could not be read. "
            f"A {unit} has about {roughly(end.usual_rows)} rows."
        )
    unseen = {key: own.count for key, own in rejections.items() if key is not None and key not in activity.rows}
    if unseen:
        worst = sorted(unseen, key=lambda key: (-unseen[key], key))[:_NAMED]
        names = ", ".join(f"{key} ({unseen[key]:,} rejected)" for key in worst)
        others = f", and {len(unseen) - _NAMED:,} more" if len(unseen) > _NAMED else ""
        yield f"Keys that have rejected events but no window are not on this page: {names}{others}."
