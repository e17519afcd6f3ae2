"""The databases of infra/local, and what differs in their SQL and their connectors."""

import csv
import io
import json
import subprocess
import tempfile
import zlib


class Database:
    def start(self, script):
        """A session of its own, which runs beside the others."""
        with tempfile.TemporaryFile("w+") as file:
            file.write(f"{script};")
            file.seek(0)
            return subprocess.Popen(self.client, stdin=file, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    def run(self, script):
        return finish(self.start(script))


def finish(session):
    output, errors = session.communicate()
    assert session.returncode == 0, errors
    return output


class PostgreSQL(Database):
    name, servers, schema = "postgresql", ("debezium",), "public"
    client = ("psql", "-XAtq", "-h", "127.0.0.1", "-p", "15432", "-U", "postgres", "-v", "ON_ERROR_STOP=1")
    is_postgresql, times, pause = True, ("timestamptz", "timestamp"), "SELECT pg_sleep(0.2)"
    long_text = "text"

    def connector(self, prefix, name):
        return {
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",
            "database.port": "15432",
            "database.user": "postgres",
            "database.dbname": "postgres",
            "slot.name": name,
            "publication.name": name,
            "publication.autocreate.mode": "filtered",
            "table.include.list": rf"public\.{prefix}_[a-z0-9]+(_p\d)?",
        }

    def create(self, table, columns, is_partitioned, logs_old_rows):
        """A connector captures only the partitions of a partitioned table, whose own name it does not include."""
        name, leaves = self.target(table, is_partitioned), [f"{table}_p0", f"{table}_p1"] if is_partitioned else [table]
        statements = [f"CREATE TABLE {name} ({columns})" + " PARTITION BY HASH (id)" * is_partitioned]
        statements += [f"ALTER TABLE {name} ALTER note SET STORAGE EXTERNAL, ALTER v SET STORAGE EXTERNAL"]
        for number, leaf in enumerate(leaves):
            share = f"FOR VALUES WITH (MODULUS 2, REMAINDER {number})"
            statements += [f"CREATE TABLE {leaf} PARTITION OF {name} {share}"] * is_partitioned
            statements += [f"ALTER TABLE {leaf} REPLICA IDENTITY FULL"] * logs_old_rows
        return statements

    def target(self, table, is_partitioned):
        return f"{table}_whole" if is_partitioned else table

    def on_conflict(self):
        return "ON CONFLICT (id) DO UPDATE SET y = excluded.y"

    def retype(self, column, kind):
        return f"ALTER {column} TYPE {kind}"

    def retype_with_other_values(self, kind):
        """A connector that lags reads older changes as the new type, and would fail on a rounded one."""
        return f"ALTER n TYPE {kind} USING 2 * n"

    def truncate_partition(self, table, number):
        return f"TRUNCATE {table}_p{number}"

    def session(self, rng):
        return ["SET timezone = 'UTC'"]

    def rows(self, table):
        lines = self.run(f"SET timezone = 'UTC'; SELECT row_to_json(t) FROM (SELECT * FROM {table}) t").splitlines()
        return [*map(json.loads, lines)]

    def forget(self, name):
        self.run(f"DROP PUBLICATION IF EXISTS {name}")
        slot = f"FROM pg_replication_slots WHERE slot_name = '{name}'"
        self.run(
            f"SELECT pg_terminate_backend(active_pid, 10000) {slot}; SELECT pg_drop_replication_slot('{name}') {slot}"
        )


class MariaDB(Database):
    name, servers, schema = "mariadb", ("debezium", "mariadb"), "shop"
    program, port, connector_class = "mariadb", 13306, "io.debezium.connector.mariadb.MariaDbConnector"
    is_postgresql, times, pause = False, ("timestamp(6) NULL", "datetime(6)"), "DO sleep(0.2)"
    long_text = "mediumtext"

    @property
    def client(self):
        address = ("-h", "127.0.0.1", "-P", str(self.port), "-u", "root")
        return self.program, "--no-defaults", "--batch", *address

    def start(self, script):
        return super().start(f"CREATE DATABASE IF NOT EXISTS shop; USE shop; {script}")

    def connector(self, prefix, name):
        return {
            "connector.class": self.connector_class,
            "database.port": str(self.port),
            "database.user": "root",
            "database.server.id": str(2 + zlib.crc32(name.encode()) // 2),
            "table.include.list": rf"shop\.{prefix}_[a-z0-9]+",
            "schema.history.internal.kafka.bootstrap.servers": "127.0.0.1:19092",
            "schema.history.internal.kafka.topic": f"{name}.history",
            "schema.history.internal.store.only.captured.tables.ddl": "true",
        }

    def create(self, table, columns, is_partitioned, logs_old_rows):
        return [f"CREATE TABLE {table} ({columns})" + " PARTITION BY HASH (id) PARTITIONS 2" * is_partitioned]

    def target(self, table, is_partitioned):
        return table

    def on_conflict(self):
        return "ON DUPLICATE KEY UPDATE y = VALUES(y)"

    def retype(self, column, kind):
        return f"MODIFY {column} {kind}"

    def retype_with_other_values(self, kind):
        return "MODIFY y integer"

    def truncate_partition(self, table, number):
        return f"ALTER TABLE {table} TRUNCATE PARTITION p{number}"

    def session(self, rng):
        return []

    def rows(self, table):
        rows = csv.DictReader(io.StringIO(self.run(f"SELECT * FROM {table}")), delimiter="\t")
        return [{name: None if value == "NULL" else value for name, value in row.items()} for row in rows]

    def forget(self, name):
        """The server keeps nothing for a connector."""


class MySQL(MariaDB):
    name, servers = "mysql", ("debezium", "mysql")
    program, port, connector_class = "mysql", 13307, "io.debezium.connector.mysql.MySqlConnector"

    def session(self, rng):
        return [f"SET binlog_transaction_compression = {rng.choice(['ON', 'OFF'])}"]


DATABASES = {each.name: each() for each in (PostgreSQL, MariaDB, MySQL)}
