"""A sketch's shape: the columns, size and seed that two sketches must share in order to be added.

A large sketch holds buckets, each of which is the sum of the rows that a hash has sent to it. The buckets are arranged
in levels, and each level gets fewer rows than the one before.

## The size of a sketch

A sketch has several [levels of buckets](docs/explanation/method.md#reading-rows-back-from-a-large-window), in one
table, or for logistic loss in one table for each class.

| Option | Default | Effect |
| --- | --- | --- |
| `--buckets` | 4,096 | The buckets in a level, N. Sets the memory and the size of the sample. |
| `--copies` | 3 | How many buckets a row is added to. With 3, the most rows can be read back. |
| `--level_ratio` | 4 | A larger ratio stores fewer levels, but the sample's size varies more with the rows. |
| `--seed` | 0 | Another seed gives an independent sketch. |

Beyond 32 features, the default N grows by 512 for each 8 features, up to 16,384. For logistic loss the default N is
half of that, such as 2,048, because there are two tables. A window is small until it has had more than 8 × N × tables
changes in all, which is 32,768 by default. An `add` event is one change.

A snapshot is `exact` if its fit is that of all rows, and it has none of the
[warnings](docs/reference/codes.md#warnings) `duplicate_ids`, `orphan_events`, `tiny_values`, `ill_conditioned` and
`not_converged`. Besides [the usual cases](docs/explanation/accuracy.md#when-a-model-is-exact), a large window is exact
if all but about N rows of each table were deleted.
"""

from __future__ import annotations

import json
import math
import operator
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any

from sketchfit._base.errors import InputError, OptionError
from sketchfit._base.messages import Option

# A bucket's columns: its row count, two fingerprints that tell whether it holds just one row (see `peeling.py`), and
# from VALUES on the sums of the features, any numeric target and any weight.
COUNT, KEY_SUM, SQUARE_SUM, VALUES = range(4)

MAX_BUCKETS = 2**22
MAX_COPIES = 16
MAX_LEVEL_RATIO = 2**16
MAX_FEATURES = 4000
MAX_CLUSTERED_FEATURES = 500

_STORED_IF_SET = "cluster_field", "absorb", "robust_errors"  # `settings` leaves these out if they are empty or False


def default_buckets(features: int, logistic: bool) -> int:
    """The default number of buckets per level. More features need more buckets for an equally precise fit.

    Logistic loss has a table of buckets for each of its two classes, so each gets half.
    """
    return 512 * min(max(8, 4 + math.ceil(features / 8)), 32) // (2 if logistic else 1)


@dataclass(frozen=True, init=False)
class Shape:
    """A sketch's columns, size and seed. Two sketches can be added only if their shapes are equal.

    Args:
        features: The features' names, in order.
        logistic: Whether the target is one of two classes, each of which gets a table of buckets. Otherwise there is
            one table, with a column for the target.
        weighted: Whether the rows have weights.
        buckets: The buckets in each level of each table. The default grows with the number of features.
        copies: The number of buckets to which a row is added.
        level_ratio: Each level gets this many times fewer rows than the one before it.
        seed: The seed of the hash that chooses each row's buckets.
        encoding: JSON text that tells how the features were made from the input. Sketches must agree in it.
        cluster_field: The fields whose values make a cluster, for the standard errors.
        absorb: The fields whose values get an intercept of their own.
        robust_errors: Whether to keep the sums that give a large window's robust errors. Sketches that differ only in
            this can still be added.

    Example:
        >>> Shape(["price", "items"]).buckets
        2048
    """

    features: tuple[str, ...]
    _: KW_ONLY
    logistic: bool
    weighted: bool
    buckets: int
    copies: int
    level_ratio: int
    seed: int
    encoding: str
    cluster_field: tuple[str, ...]
    absorb: tuple[str, ...]
    robust_errors: bool

    def __init__(
        self,
        features: Sequence[str],
        *,
        logistic: bool = True,
        weighted: bool = False,
        buckets: int | None = None,
        copies: int = 3,
        level_ratio: int = 4,
        seed: int = 0,
        encoding: str = "",
        cluster_field: Sequence[str] = (),
        absorb: Sequence[str] = (),
        robust_errors: bool = False,
    ) -> None:
        if isinstance(features, str) or not all(isinstance(name, str) for name in features):
            raise InputError("a sketch's features must be a list of names")
        if not 1 <= len(features) <= MAX_FEATURES or len(set(features)) < len(features):
            raise InputError(f"a sketch needs from 1 to {MAX_FEATURES} features, each with a name of its own")
        if cluster_field and len(features) > MAX_CLUSTERED_FEATURES:  # each cluster keeps a sum for each pair of them
            limit = "{cluster_field} takes at most {} features, not {}: {absorb} can take the place of a large category"
            raise OptionError.of(limit, MAX_CLUSTERED_FEATURES, len(features))
        copies = _checked_integer("copies", copies, 1, MAX_COPIES)
        buckets = default_buckets(len(features), logistic) if buckets is None else buckets
        vars(self).update(
            features=tuple(map(str, features)),
            logistic=bool(logistic),
            weighted=bool(weighted),
            buckets=_checked_integer("buckets", buckets, 2 * copies, MAX_BUCKETS),
            copies=copies,
            level_ratio=_checked_integer("level_ratio", level_ratio, 2, MAX_LEVEL_RATIO),
            seed=_checked_integer("seed", seed, -(2**63), 2**63 - 1),
            encoding=encoding,
            cluster_field=tuple(cluster_field),
            absorb=tuple(absorb),
            robust_errors=bool(robust_errors),
        )

    def __hash__(self) -> int:
        return hash(self.canonical)  # bytes remember their hash, and a shape is the key of several caches

    @cached_property
    def tables(self) -> int:
        """The number of tables of buckets: one for each class, or one for a numeric target."""
        return 2 if self.logistic else 1

    @cached_property
    def has_trials(self) -> bool:
        """Whether the rows were read with a `trials_field`, so that targets are success rates and weights trials."""
        return '"trials":"' in self.encoding

    @cached_property
    def group_fields(self) -> tuple[str, ...]:
        """The fields that define clusters or absorbed levels, in the order of the columns of `Rows.groups`."""
        return tuple(dict.fromkeys(self.cluster_field + self.absorb))

    @cached_property
    def block(self) -> int:
        """The number of buckets in a block. A level is cut into one block for each copy of a row."""
        return self.buckets // self.copies

    @cached_property
    def most_kept(self) -> int:
        """The most changes that a sketch stores one by one. Beyond about this many, buckets take less room."""
        return 8 * self.buckets * self.tables

    @cached_property
    def columns(self) -> int:
        """The number of sums in a bucket."""
        return VALUES + len(self.features) + (not self.logistic) + self.weighted

    @cached_property
    def bucket_bytes(self) -> int:
        """The size of one bucket: two 8-byte words for each column, and one for the address."""
        return 16 * self.columns + 8

    def level_share(self, level: int) -> float:
        """The probability that a row belongs to this level."""
        return (self.level_ratio - 1) / self.level_ratio ** (level + 1)

    def expected_buckets(self, rows: float) -> int:
        """The expected number of buckets that this many rows touch. It assumes equal classes, which touch the most.

        Each table has about N × (log_b(rows / N) + 1.3) of them, for N `buckets` and the `level_ratio` b.
        """
        touched, held, empty = 0.0, rows / self.tables * self.level_share(0), math.log1p(-1 / (block := self.block))
        while held > 0.01:
            touched, held = touched - block * math.expm1(held * empty), held / self.level_ratio
        return round(touched * self.copies * self.tables)

    def expected_bytes(self, rows: float) -> int:
        """The memory that the buckets of a sketch with this many rows are likely to take."""
        return self.expected_buckets(rows) * self.bucket_bytes

    def settings(self) -> dict[str, Any]:
        """The shape as JSON values, which `Shape(**settings)` takes back."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        stored = {name: value for name, value in given.items() if value or name not in _STORED_IF_SET}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in stored.items()}

    @cached_property
    def canonical(self) -> bytes:
        """The settings as compact JSON with sorted keys, which is how a stored sketch holds them."""
        return json.dumps(self.settings(), sort_keys=True, separators=(",", ":")).encode()

    @cached_property
    def essence(self) -> Shape:
        """The shape without the settings in which sketches may differ and still be added.

        Those are `robust_errors`, and the encoding's `by_value` flag, which says that `17.0` is hashed as `17`.
        """
        return replace(self, encoding=re.sub(r'^{"by_value":true,', "{", self.encoding), robust_errors=False)

    @cached_property
    def of_buckets(self) -> Shape:
        """The part of the shape that a digest covers: `essence` without `cluster_field` and `absorb`."""
        return replace(self.essence, cluster_field=(), absorb=())

    def require_same(self, other: Shape) -> None:
        """Raises an error that names the differences, if sketches of the two shapes cannot be added."""
        if self is not other and self != other and self.essence != other.essence:
            ours, theirs = self.essence.settings(), other.essence.settings()
            names = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
            if "features" in names and "encoding" in names:  # the encoding repeats the features
                names.remove("encoding")
            differences = "; ".join(f"{name} {ours.get(name)} against {theirs.get(name)}" for name in names)
            raise InputError(f"these sketches cannot be combined, because they differ in {differences}")


def _checked_integer(name: str, value: int, least: int, most: int) -> int:
    """Checks that an option is a whole number from `least` to `most`, and returns it."""
    if not hasattr(value, "__index__") or not least <= operator.index(value) <= most:
        raise OptionError.of("{} must be a whole number from {} to {}, not {!r}", Option(name), least, most, value)
    return operator.index(value)
