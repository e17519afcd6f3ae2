"""One table, the options of the stream that follows it, and random things that happen to it."""

import datetime as dt
import random
from collections import Counter

LONG = 800  # items of an array, which PostgreSQL then stores apart
# What a stream may say in place of the right models, once a step has done something that it cannot follow.
TRUNCATED = "the table was truncated"
READ_AGAIN = "the table is being read again"
RENAMED = "if it was renamed"
RETYPED = "has changed its type"
NO_OLD_ROW = "as replica_identity"
NO_LONG_VALUE = "no stored row has the value"
NOT_CONVERTED = "'n' is missing"
OUT_OF_ORDER = "after a later update that left out some columns"
STATEMENT = "without an event for each"
EMPTY_PARTITION = "is now empty or gone"
NO_ITEM = "'v.1' is missing"
NULL_ARRAY = "is null in some updates"


class Workload:
    def __init__(self, seed, prefix, database, has_schemas):
        self.seed, self.database, self.has_schemas = seed, database, has_schemas
        self.rng = rng = random.Random(f"{database.name} {seed}")
        self.table, self.is_partitioned = f"{prefix}_w{seed}", rng.random() < 0.4
        self.target = database.target(self.table, self.is_partitioned)
        self.upsert = rng.random() < 0.7
        # Once a warning excuses a difference, nothing more is tested. So most workloads do only what can be followed.
        self.takes_risks = rng.random() < 0.3
        lacks_old_rows = rng.random() < (0.75 if self.upsert else 0.15 * self.takes_risks)
        self.logs_old_rows = not (database.is_postgresql and lacks_old_rows)
        self.time_type = rng.choice(database.times)
        has_zone = self.time_type == database.times[0]
        self.zone = "America/New_York" if has_schemas and not has_zone and rng.random() < 0.5 else "UTC"
        self.item_type = rng.choice(["integer", "bigint", "float8"]) if database.is_postgresql else None
        self.features = ["x", "n", "added"] + ["v.1"] * (database.is_postgresql and rng.random() < 0.6)
        self.key = rng.choice(["shop", "shop", "note"])
        self.x, self.spare, self.has_added = "x", "spare", False
        self.n_types = ["bigint", "decimal(20, 3)", "double precision"]
        self.next_id, self.shift, self.sees_statements = 1, 1000, False
        self.steps, self.excuses = Counter(), set() if self.upsert or self.logs_old_rows else {NO_OLD_ROW}

    @property
    def flags(self):
        flags = ["--format=debezium", "--label=y", "--loss=squared", f"--features={','.join(self.features)}"]
        flags += ["--default_value=added=1", "--time_field=at", f"--timezone={self.zone}", "--window=1d"]
        flags += [f"--key_field={self.key}", f"--table={self.table},{self.table}_*"]
        return flags + ["--upsert"] * self.upsert

    def create(self):
        columns = f"id bigint PRIMARY KEY, shop varchar(9) NOT NULL, at {self.time_type}, x double precision, n integer"
        columns += f", y double precision, note {self.database.long_text}, spare integer"
        columns += f", v {self.item_type}[]" * self.database.is_postgresql
        made = self.database.create(self.table, columns, self.is_partitioned, self.logs_old_rows)
        return self._script([*made, *self.insert(40)])

    def changes(self, count, may_rename):
        """A script of about so many steps."""
        self.has_emptied_partition = False
        steps = self.rng.choices(list(_WEIGHTS), list(_WEIGHTS.values()), k=count)
        steps = [step for step in steps if may_rename or step is not Workload.rename_column]
        # PostgreSQL's connector reads a change with the column's present type, and sends a null if that fails. So a
        # type changes only at the start, when it has caught up. After a kill, it may go back all the same.
        retypes = [step for step in steps if step.__name__.startswith("retype")]
        steps = [*retypes[:1], *(step for step in steps if step not in retypes)]
        self.excuses |= {NOT_CONVERTED} if retypes and self.database.is_postgresql else set()
        return self._script([statement for step in steps for statement in self._take(step)])

    def unseen_changes(self):
        """While no connector listens, and before a new one reads the table again."""
        self.excuses |= set() if self.upsert else {READ_AGAIN}
        return self._script([*self.delete(), *self.update(), *self.insert(12)])

    def may_be_read_again(self):
        """A connector that is killed before it has stored an offset takes its snapshot again."""
        if not self.upsert:
            self.excuses.add(READ_AGAIN)
        elif self.has_emptied_partition:
            self.excuses.add(EMPTY_PARTITION)

    def add_kafka_partition(self):
        """Returns whether to do it. A change that lacks a long value may then be read before the one that has it."""
        if may := self._risks(self._lacks_long_values, OUT_OF_ORDER):
            self.steps["Kafka partition added"] += 1
        return may

    def _risks(self, is_risky, *excuses):
        """Whether to take a step, which a stream may be unable to follow if it `is_risky`."""
        if is_risky and self.takes_risks:
            self.excuses.update(excuses)
        return self.takes_risks or not is_risky

    @property
    def _lacks_long_values(self):
        return not self.logs_old_rows and (self.key == "note" or "v.1" in self.features)

    def _script(self, statements):
        return ";\n".join([*self.database.session(self.rng), *statements])

    def _take(self, step):
        statements = step(self)
        self.steps[step.__name__.replace("_", " ")] += bool(statements)
        return statements

    def _some(self):
        modulus = self.rng.randrange(2, 9)
        return f"id % {modulus} = {self.rng.randrange(modulus)}"

    def _number(self):
        return round(self.rng.gauss(0, 3), 3)

    def _time(self):
        return f"'{dt.datetime(2024, 5, 1) + dt.timedelta(seconds=self.rng.randrange(40 * 3600))}'"

    def _note(self):
        return self.rng.choice(["'short'", "repeat('long', 700)"])

    def _array(self):
        length = self.rng.choice([3, LONG])
        return f"array_fill({self.rng.randrange(200)}, ARRAY[{length}])::{self.item_type}[]"

    def _row(self, number):
        values = [number, self.rng.choice(["'north'", "'south'"]), self._time(), self._number(), self.rng.randrange(50)]
        values += [self._number(), self._note(), *[self._array()] * self.database.is_postgresql]
        return f"({', '.join(map(str, values))})"

    def _insert(self, ids):
        columns = f"id, shop, at, {self.x}, n, y, note" + ", v" * self.database.is_postgresql
        return f"INSERT INTO {self.target} ({columns}) VALUES {', '.join(map(self._row, ids))}"

    def insert(self, count=None):
        first, self.next_id = self.next_id, self.next_id + (count or self.rng.randrange(1, 12))
        return [self._insert(range(first, self.next_id))]

    def insert_old_ids(self):
        return [f"{self._insert(self.rng.sample(range(1, self.next_id), 8))} {self.database.on_conflict()}"]

    def update(self):
        values = {
            self.x: f"coalesce({self.x}, id % 5) * 0.5 + {self._number()}",
            "y": f"coalesce(y, id % 7) * 0.5 + {self._number()}",
            "n": f"id % {self.rng.randrange(3, 40)}",
            "at": self._time(),
            "shop": self.rng.choice(["'north'", "'south'"]),
            self.spare: self.rng.randrange(9),
        } | ({"added": "id % 3"} if self.has_added else {})
        chosen = ", ".join(
            f"{name} = {values[name]}" for name in self.rng.sample(list(values), self.rng.randrange(1, 4))
        )
        return [f"UPDATE {self.target} SET {chosen} WHERE {self._some()}"]

    def update_long_values(self):
        value = (
            f"v = {self._array()}"
            if self.database.is_postgresql and self.rng.random() < 0.5
            else f"note = {self._note()}"
        )
        return [f"UPDATE {self.target} SET {value} WHERE {self._some()}"]

    def set_null(self):
        column = self.rng.choice([self.x, "y", *["v"] * self.database.is_postgresql])
        if not self._risks(column == "v" and "v.1" in self.features and not self.logs_old_rows, NULL_ARRAY):
            return []
        return [f"UPDATE {self.target} SET {column} = NULL WHERE {self._some()} AND {self._some()}"]

    def update_key(self):
        """PostgreSQL sends it as a delete and an insert, which lacks the long values unless old rows are logged."""
        if not self._risks(self._lacks_long_values, NO_LONG_VALUE, *[NO_ITEM] * (self.item_type == "float8")):
            return []
        self.shift *= 2
        return [f"UPDATE {self.target} SET id = id + {self.shift + 1} WHERE {self._some()} AND id < 1000"]

    def delete(self):
        return [f"DELETE FROM {self.target} WHERE {self._some()} AND {self._some()}"]

    def transaction(self, end="COMMIT"):
        """It pauses, so that other tables' transactions begin later and commit earlier."""
        steps = (self.insert, self.insert_old_ids, self.update, self.update, self.delete)
        first, *rest = (step()[0] for step in self.rng.choices(steps, k=4))
        undone = ["SAVEPOINT here", *self.delete(), "ROLLBACK TO SAVEPOINT here"] * (self.rng.random() < 0.5)
        return ["BEGIN", first, self.database.pause, *undone, *rest, end]

    def repeat_changes(self):
        """In a compressed transaction of MySQL, the third statement's messages equal the first one's."""
        some = self._some()
        return ["BEGIN", *(f"UPDATE {self.target} SET n = n {sign} 1 WHERE {some}" for sign in "+-+"), "COMMIT"]

    def rollback(self):
        return self.transaction("ROLLBACK")

    def truncate(self):
        return [f"TRUNCATE {self.target}", *self.insert(25)] if self._risks(not self.upsert, TRUNCATED) else []

    def truncate_partition(self):
        """Where only its statement tells of it, nothing could warn a stream that does not see statements."""
        if not (self.is_partitioned and (self.database.is_postgresql or self.sees_statements)):
            return []
        if not self.database.is_postgresql:
            self.excuses.add(STATEMENT)
        elif not self._risks(not self.upsert, TRUNCATED):
            return []
        self.has_emptied_partition = True
        return [self.database.truncate_partition(self.table, self.rng.randrange(2))]

    def add_column(self):
        statements, self.has_added = (
            [f"ALTER TABLE {self.target} ADD added integer DEFAULT 1"] * (not self.has_added),
            True,
        )
        return statements

    def rename_column(self):
        if self.rng.random() < 0.5 and self._risks(True, RENAMED):
            old, self.x = self.x, f"{self.x}x"
            return [f"ALTER TABLE {self.target} RENAME COLUMN {old} TO {self.x}"]
        old, self.spare = self.spare, f"{self.spare}x"
        return [f"ALTER TABLE {self.target} RENAME COLUMN {old} TO {self.spare}"]

    def retype_column(self):
        """To a type that holds the same values."""
        kinds, self.n_types = self.n_types[:1], self.n_types[1:]
        return [f"ALTER TABLE {self.target} {self.database.retype('n', kind)}" for kind in kinds]

    def retype_with_other_values(self):
        """Only the schemas of later messages can show it."""
        if not (self.has_schemas and len(self.n_types) == 3 and self._risks(True, RETYPED)):
            return []
        change = self.database.retype_with_other_values(self.n_types.pop(0))
        return [f"ALTER TABLE {self.target} {change}", *self.insert()]


_WEIGHTS = {
    Workload.insert: 12,
    Workload.insert_old_ids: 8,
    Workload.update: 20,
    Workload.update_long_values: 6,
    Workload.set_null: 3,
    Workload.update_key: 4,
    Workload.delete: 12,
    Workload.transaction: 10,
    Workload.repeat_changes: 6,
    Workload.rollback: 4,
    Workload.truncate: 2,
    Workload.truncate_partition: 4,
    Workload.add_column: 4,
    Workload.rename_column: 3,
    Workload.retype_column: 4,
    Workload.retype_with_other_values: 2,
}
