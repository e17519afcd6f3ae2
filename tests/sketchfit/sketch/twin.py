"""The sketch in plain Python, with unbounded integers, as sketchfit/_sketch/FORMAT.md defines it."""

from collections import defaultdict
from fractions import Fraction

PRIME, WORD, GOLDEN = 2**61 - 1, 2**64, 0x9E3779B97F4A7C15


def mix(word):
    word = (word + GOLDEN) % WORD
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % WORD
    word = (word ^ word >> 27) * 0x94D049BB133111EB % WORD
    return word ^ word >> 31


def place(shape, hashed_id):
    """A row's key, its level, and its bucket for each copy."""
    key, level = min(mix(int(hashed_id) ^ mix(shape.seed)) >> 3, PRIME - 1), 0
    while key < PRIME // shape.level_ratio ** (level + 1):
        level += 1
    hashes = [mix(key ^ (copy + 1) * GOLDEN % WORD) >> 32 for copy in range(shape.copies)]
    return key, level, [copy * shape.block + (hashed * shape.block >> 32) for copy, hashed in enumerate(hashes)]


def contents(shape, rows):
    """The columns of each bucket that is not zero, by address."""
    buckets = defaultdict(lambda: [0] * shape.columns)
    multipliers = [mix(column ^ mix(shape.seed)) >> 46 | 1 for column in range(shape.columns)]
    for at, sign in enumerate(rows.signs.tolist()):
        values = [*rows.features[at], *[rows.targets[at]] * (not shape.logistic)]
        values += [rows.weights[at]] if shape.weighted else []
        columns = [sign, 0, 0, *(round(Fraction(value) * 2**52) * (sign or 1) for value in values)]
        key, level, places = place(shape, rows.ids[at])
        checksum = sum(map(int.__mul__, multipliers, columns))
        columns[1:3] = checksum * key, checksum * key * key
        for bucket in places:
            address = (level * shape.tables + int(rows.targets[at] * shape.logistic)) * shape.buckets + bucket
            buckets[address] = [*map(int.__add__, buckets[address], columns)]
    for columns in buckets.values():
        columns[1:3] = columns[1] % PRIME, columns[2] % PRIME
    return {address: columns for address, columns in buckets.items() if any(columns)}
