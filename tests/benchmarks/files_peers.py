"""What other libraries do with the same rows, each in the fastest way that its documentation gives."""

FEATURES = [f"x{number}" for number in range(10)]


def vowpal_wabbit(cache):
    from vowpalwabbit import Workspace

    model = Workspace(arg_list=["--cache_file", cache, "--loss_function", "logistic", "--quiet"])
    model.run_parser()
    assert model.get_weighted_examples() >= 1000
    model.finish()


def river(path):
    import msgspec
    from river.linear_model import LogisticRegression

    model = LogisticRegression()
    with open(path, "rb") as lines:
        for row in map(msgspec.json.decode, lines):
            del row["id"]
            label = row.pop("y")
            model.learn_one(row, label)


def parse_with_msgspec(path):
    import msgspec

    fields = [("id", int), *((name, float) for name in FEATURES), ("y", int)]
    decoder = msgspec.json.Decoder(msgspec.defstruct("Row", fields, gc=False))
    with open(path, "rb") as file:
        while block := file.read(2**18) + file.readline():
            decoder.decode_lines(block)


def parse_with_polars(path):
    import polars as pl

    pl.read_ndjson(path, schema={"id": pl.Int64, **dict.fromkeys(FEATURES, pl.Float64), "y": pl.Int64})


def parse_with_pyarrow(path):
    import pyarrow as pa
    from pyarrow import json

    schema = pa.schema({"id": pa.int64(), **dict.fromkeys(FEATURES, pa.float64()), "y": pa.int64()})
    json.read_json(path, parse_options=json.ParseOptions(explicit_schema=schema))


PARSERS = {"msgspec": parse_with_msgspec, "polars": parse_with_polars, "pyarrow": parse_with_pyarrow}
