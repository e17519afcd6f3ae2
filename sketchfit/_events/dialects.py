"""The dialects of change data capture (CDC): how each tool writes operations, log positions and table names.

A tool either wraps each row in a message of its own, called an envelope, or writes a plain row with a mark, which is a
field that names the operation. Here a snapshot is a tool's reading of a whole table. `infra/reference_marks.py` makes
the table below from `MARKED`.

An operation is one of Debezium's letters: c(reate), r(ead by a snapshot), u(pdate), d(elete), t(runcate), and m for a
message that changes nothing. Marked rows add `-` for an update's old row, `+` for its new one, and `=` for a whole row
that may or may not be new.

## Rows with a mark

Some tools write each change as a plain row with a **mark**, a field that names the operation. These marks are read in
any file or topic, and need no option. If `--op_field` names a field other than `op`, only that field is read.
`--op_field ''` reads no mark at all.

<!-- table: marks -->

"Usual" stands for the values in the first row, in upper or lower case. Debezium's `c` and `r` insert too, but only in
lower case. The last column has the fields that order a row's changes under `--upsert`.

- SQL Server's `4` also needs `--upsert`, unless you ask for old rows, as described below.
- Flattened Debezium rows that have only `__deleted` need `--upsert` if rows are ever updated.
- Flattened Debezium rows and DMS have their order fields only if you configure the tool to add them.
- Iceberg's `_change_ordinal` starts again in each export, so it orders only the files of one Spark job.
- Snowflake gives no order. With `--upsert`, its delete removes only the row with the same `METADATA$ROW_ID`, and a
  `DELETE` with `METADATA$ISUPDATE` is an update's old row.

### SQL Server

Query `cdc.fn_cdc_get_all_changes_...` with `'all update old'`, which gives an update's old row, or pass `--upsert`.
**Otherwise each updated row counts twice.** With `--upsert`, export `__$command_id` too, which orders an update that
gives one row another's key.

### AWS DMS

DMS writes CSV without a header, unless `AddColumnName` is set. Name the columns with `--header op,id,price,returned`.
`LOAD` files are read first, and may lack the first column, which holds the operation.

DMS sends an update's old id only with one of these settings. **Otherwise an update of the id leaves the old row in the
model, with no warning.**

- For Kafka or Kinesis: `BeforeImageSettings` with `EnableBeforeImage`, any `FieldName`, and a `ColumnFilter` that has
  the id.
- For those or S3: the rule `add-before-image-columns`, with the `column-prefix` `BI_` and no suffix.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from sketchfit._values.spelling import TRUTHS


@dataclass(frozen=True)
class SourceLog:
    """The fields that give a change's position in the log of one kind of database."""

    name: str
    position: tuple[str, ...]
    """The position's fields, the most significant first. A change that lacks the first has no position."""
    time: str | None = None
    """The field with the commit's time, if no envelope gives it. It orders changes after positions have restarted."""
    deletes_first: bool = False
    """Whether a delete and an insert at one position are a replacement, in whichever order they are written."""
    overtakes_snapshot: bool = False
    """Whether a change that a snapshot does not include can have a lower position than the snapshot."""
    in_hex: bool = False
    """Whether positions are SQL Server's binary ones, which are read as hexadecimal."""
    commit: str | None = None
    """The field that names a commit, if positions restart at 0 in each export.

    A topic does not show where an export ends, so there positions are compared only within one commit.
    """
    is_row_id: bool = False
    """Whether the position gives no order, and only identifies the row that a delete refers to."""
    commit_fields: int = 0
    """How many of the position's first fields name the commit.

    It is set only if the remaining fields may give the wrong order within a commit, and is otherwise 0.
    """
    only_inserts_sort_early: bool = False
    """Whether only an insert can have a lower position than an earlier change of the same commit."""
    sections: int = 0
    """The most parts that a position has, if it is a text of hexadecimal numbers with slashes between them."""

    def under(self, prefix: str, time: str | None = None) -> SourceLog:
        """A copy whose position fields start with `prefix`, and whose commit time is in the field `time`."""
        return replace(self, position=tuple(prefix + name for name in self.position), time=time)


@dataclass(frozen=True)
class ChangeDialect:
    """The fields and values with which one tool describes a change."""

    title: str
    """The tool's name in the reference's table of marks. An envelope's title completes "the events are ..."."""
    mark: str
    """The field that holds the operation."""
    words: Mapping[str, str]
    """Maps each value of `mark` to the letter of its operation."""
    logs: tuple[SourceLog, ...] = ()
    """The kinds of log position that its changes may carry."""
    table: tuple[str, ...] = ()
    """The fields that make up the table's name."""
    pre_image: str | None = None
    """The boolean field that makes a delete the old row (pre-image) of an update, and an insert its new row."""
    connector: tuple[str, ...] = ()
    """The fields that may name the connector which has read the table."""
    snapshot: tuple[str, ...] = ()
    """The fields that may tell whether a row is the first or the last of a table's snapshot."""
    sent: tuple[str, ...] = ()
    """The fields that may tell when the tool wrote the change, in milliseconds, or microseconds if named `*_us`."""


@dataclass(frozen=True, kw_only=True)
class EnvelopeDialect(ChangeDialect):
    """The dialect of a tool that puts each row into an envelope."""

    new: str
    """The field that holds the new row."""
    old: str | None
    """The field that holds the old row, if the tool sends one."""
    old_is_whole: bool = False
    """Whether `old` is a whole row. Otherwise it has only the changed columns, and a delete's row is in `new`."""
    new_is_whole: bool = True
    """Whether `new` is a whole row. Otherwise an update's new row may lack what its old one has."""
    sends_all_columns: bool = False
    """Whether a column that an update lacks is null or no longer in the table. If False, it has not changed."""
    statement: str | None = None
    """The field that has the SQL of a change to the schema."""
    times: tuple[str, ...]
    """The fields with the time of the commit. The first that a message has counts."""
    time_unit: int = 1000
    """The microseconds in one unit of the commit's time, if that is a number."""
    identity: tuple[tuple[str, ...], tuple[str, ...]]
    """The fields of the table and of the position, which together identify a redelivered change.

    A stream's state holds their hashes, so they must not change.
    """
    control: Mapping[str, object] = field(default_factory=dict)
    """A field and value that mark a message which changes nothing, whatever its `mark` is."""
    has_before_image: bool = False
    """Whether an update may have its old key in an object beside `new`, under a name that the user has chosen."""
    incomplete: tuple[str, ...] = ()
    """Fields that are set if the row was too large to be sent."""


def _words(**by_letter: str) -> dict[str, str]:
    """Maps words to letters of operations. Each argument gives one letter's words, separated by spaces."""
    return {word: letter for letter, words in by_letter.items() for word in words.split()}


def _under(prefix: str, names: str) -> tuple[str, ...]:
    """Splits `names` at its spaces, and puts the prefix before each name."""
    return tuple(prefix + name for name in names.split())


# The positions that Debezium gives. In PostgreSQL and Oracle, a position is that of the write, which comes before the
# commit. Db2 has the same fields as SQL Server.
_DATABASES = (
    SourceLog("postgresql", ("lsn",), overtakes_snapshot=True),
    SourceLog("mysql", ("file", "pos", "row"), commit_fields=2),  # a compressed transaction has one `pos`
    # An update of keys is sent as all of its deletes and then all of its inserts, each at its old row's position.
    SourceLog(
        "sqlserver", ("commit_lsn", "change_lsn", "event_serial_no"), commit_fields=1, only_inserts_sort_early=True
    ),
    SourceLog("oracle", ("scn",), overtakes_snapshot=True),
)
SQL_SERVER_LOG = SourceLog(
    "sqlserver cdc", _under("__$", "start_lsn command_id seqval"), deletes_first=True, in_hex=True
)
SNAPSHOT_STARTS, SNAPSHOT_ENDS = ("first", "first_in_data_collection"), ("last", "last_in_data_collection")
"""The values of Debezium's field `snapshot` for a table's first row, and for its last."""
DEBEZIUM_POSITION = "lsn file pos row commit_lsn change_lsn event_serial_no scn rs_id ssn"
"""The fields that make up a position in any of Debezium's databases, separated by spaces."""
BEFORE_IMAGE = "BI_"
"""The prefix of a column that holds another column's old value, as the manual of AWS DMS suggests it."""
_LETTERS = {letter: letter for letter in "crud"}
_SQL = _words(c="insert", u="update", d="delete")

USUAL_WORDS = (
    _words(c="insert i +i create", r="load", u="update u", d="delete d -d")
    | dict.fromkeys(("update_preimage", "update_before", "-u"), "-")
    | dict.fromkeys(("update_postimage", "update_after", "+u"), "+")
    | dict.fromkeys(("upsert", "replace"), "=")
)
"""The words for operations in sketchfit, Delta, Iceberg, Flink, Snowflake, BigQuery and AWS DMS, in any case."""

MARKED = (
    ChangeDialect("Flink, and AWS DMS in S3", "op", USUAL_WORDS, (SourceLog("dms", ("AR_H_CHANGE_SEQ",)),)),
    ChangeDialect(
        "Delta's change data feed, and Iceberg's changelog",
        "_change_type",
        USUAL_WORDS,
        (
            SourceLog("delta", ("_commit_version",), "_commit_timestamp", deletes_first=True),
            SourceLog("iceberg", ("_change_ordinal",), deletes_first=True, commit="_commit_snapshot_id"),
        ),
    ),
    FLATTENED := ChangeDialect(
        "Flattened Debezium",
        "__op",
        USUAL_WORDS,
        tuple(log.under(prefix, "__source_ts_ms") for prefix in ("__", "__source_") for log in _DATABASES),
        _under("__", "db source_db schema source_schema table source_table collection source_collection"),
        connector=("__name", "__source_name"),
        snapshot=("__snapshot", "__source_snapshot"),
        sent=("__ts_us", "__ts_ms"),
    ),
    ChangeDialect(
        "Snowflake's streams",
        "METADATA$ACTION",
        USUAL_WORDS,
        (SourceLog("snowflake", ("METADATA$ROW_ID",), is_row_id=True),),
        pre_image="METADATA$ISUPDATE",
    ),
    ChangeDialect(
        "SQL Server",
        "__$operation",
        {"1": "d", "2": "c", "3": "-", "4": "+", "5": "="},
        (SQL_SERVER_LOG,),
    ),
    ChangeDialect(
        "Flattened Debezium without `__op`",
        "__deleted",
        {word: "d" if truth else "c" for word, truth in TRUTHS.items()},
    ),
    BIGQUERY := ChangeDialect(
        "BigQuery's Storage Write API",
        "_CHANGE_TYPE",
        USUAL_WORDS,
        (SourceLog("bigquery", ("_CHANGE_SEQUENCE_NUMBER",), sections=4),),
    ),
)
"""The dialects of the tools that write a change as a row with a mark."""

ENVELOPES = {
    "debezium": EnvelopeDialect(
        "Debezium's",
        "op",
        _LETTERS | {"t": "t", "m": "m"},
        tuple(log.under("source.") for log in _DATABASES),
        _under("source.", "db schema table collection"),
        connector=("source.name",),
        snapshot=("source.snapshot",),
        sent=("ts_us", "ts_ms"),
        new="after",
        old="before",
        old_is_whole=True,
        sends_all_columns=True,
        statement="ddl",
        times=("source.commit_ts_ms", "source.ts_ms", "ts_ms"),  # a snapshot of MySQL has no commit, and gives 0
        identity=(_under("source.", "name db schema table"), _under("source.", DEBEZIUM_POSITION)),
    ),
    "maxwell": EnvelopeDialect(
        "Maxwell's",
        "type",
        _SQL
        | _words(r="bootstrap-insert", m="bootstrap-start bootstrap-complete heartbeat")
        | {f"{what}-{how}": "m" for what in ("table", "database") for how in ("create", "alter", "drop")}
        | _words(t="table-drop"),
        (SourceLog("maxwell", ("position",), overtakes_snapshot=True),),  # it holds changes back during a bootstrap
        ("database", "table"),
        new="data",
        old="old",
        times=("ts",),
        time_unit=10**6,
        statement="sql",
        identity=(("database", "table"), ("position",)),
    ),
    "canal": EnvelopeDialect(
        "Canal's",
        "type",
        _SQL | _words(r="init", t="truncate erase", m="query tidb_watermark"),
        (SourceLog("tidb", ("_tidb.commitTs",)),),
        ("database", "table"),
        new="data",
        old="old",
        times=("es", "ts"),
        sent=("ts",),
        statement="sql",
        identity=(("database", "table"), ("_tidb.commitTs",)),
        control={"isDdl": True},
        incomplete=("_tidb.onlyHandleKey", "_tidb.claimCheckLocation"),
    ),
    "dms": EnvelopeDialect(
        "those of AWS DMS",
        "metadata.operation",
        _SQL | _words(r="load", t="truncate-table drop-table"),
        (),
        _under("metadata.", "schema-name table-name"),
        new="data",
        old=None,
        has_before_image=True,
        sends_all_columns=True,
        times=_under("metadata.", "commit-timestamp timestamp"),
        identity=(_under("metadata.", "schema-name table-name"), ("metadata.stream-position",)),
        control={"metadata.record-type": "control"},
    ),
    "goldengate": EnvelopeDialect(
        "GoldenGate's",
        "op_type",
        _words(c="i", u="u", d="d", t="t"),
        (SourceLog("goldengate", ("pos",)),),
        ("table",),
        new="after",
        old="before",
        old_is_whole=True,
        new_is_whole=False,
        times=("op_ts",),
        identity=(("table",), ("pos",)),
    ),
}
"""The dialects of the tools that write envelopes, by `--format`."""

MARKS = tuple(dialect.mark for dialect in MARKED[1:])
"""The fields other than `op` that name an operation."""
MARKED_LOGS = tuple(log for dialect in MARKED for log in dialect.logs)
ORDER_FIELDS = tuple(
    dict.fromkeys(
        name
        for name in (
            *(name for log in MARKED_LOGS for name in (*log.position, log.time, log.commit)),
            *(
                name
                for dialect in MARKED
                for name in (dialect.pre_image, *dialect.connector, *dialect.snapshot, *dialect.sent)
            ),
        )
        if name
    )
)
"""The fields of marked rows that only `--upsert` reads."""
OWN_FIELDS = frozenset({*MARKS, *ORDER_FIELDS, *FLATTENED.table}) - {"AR_H_CHANGE_SEQ"}
"""The tools' own fields, which match only by exact spelling, since `deleted` is not `__deleted`.

The sequence column of AWS DMS is left out, because its user chooses the name.
"""
