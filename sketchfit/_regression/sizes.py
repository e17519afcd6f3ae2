"""Predicts the size of a sketch's sample, and computes the sizes that the paper's theorems ask for.

The paper is that of Munteanu, Omlor and Woodruff (2023). A sketch has a table for each class, or one for all rows. A
table spreads its rows over levels of buckets (sums of rows), and adds each row to `copies` buckets of its level.
Peeling reads back a row that is alone in a bucket, subtracts it from its other buckets, and repeats. The sample is the
rows that peeling reads back.
"""

from __future__ import annotations

import math

from sketchfit._sketch.shape import Shape


def expected_sample(shape: Shape, rows: float) -> float:
    """The expected number of rows that peeling reads back from a table of `rows` rows, in the limit of many buckets."""
    sample, level = 0.0, 0
    while (held := rows * shape.level_share(level)) > 1e-3:
        sample += held * _peeled_share(held / shape.block, shape.copies)
        level += 1
    return sample


def _peeled_share(crowding: float, copies: int) -> float:
    """The share of a level's rows that can be peeled, at `crowding` rows per bucket.

    A row is stuck if each of its buckets holds another row that is stuck.
    """
    blocked = 1.0
    for _ in range(2000):
        blocked = -math.expm1(-crowding * blocked ** (copies - 1))
    return 1 - blocked**copies


def theorem_rows(n: int, d: int, mu: float, eps: float, delta: float, c: float) -> dict[str, float]:
    """The decimal logarithm of the sketch size that each theorem states, with 1 for the constants in its O(·).

    The data has `n` rows and `d` features, and `mu` is the paper's measure of how hard it is to compress. `eps` and `c`
    set the approximation factors that the keys name, and `delta` is the chance of failure.
    """
    ln_n = math.log(max(n, 3))

    def one_plus_eps(first: float, second: float, base: float) -> float:
        """The decimal logarithm of first + second × base^(1 + 1/ε), which itself could overflow."""
        terms = math.log10(first), math.log10(second) + (1 + 1 / eps) * math.log10(base)
        return max(terms) + math.log10(1 + 10 ** (min(terms) - max(terms)))

    leading = d**4 * ln_n**5 / (delta * eps**7)
    variance = n ** (0.5 + c) * mu * d**2 * ln_n**3 / eps**5 * max(d, ln_n, 1 / eps, 1 / delta, mu)
    return {
        "Theorem 1.1: l1, factor 1 + 1/c": math.log10(d ** (1 + c) * ln_n ** (3 + 5 * c)),
        "Theorem 1.2: l1, factor 1 + O(ε)": one_plus_eps(
            leading, 32 * d * ln_n**3 / eps**5, 64 * d * ln_n**5 / (eps**6 * delta)
        ),
        "Theorem 2.1: logistic, factor 1 + 1/c": math.log10(mu * d ** (1 + c) * ln_n ** (2 + 4 * c)),
        "Theorem 2.2: logistic, factor 1 + O(ε)": one_plus_eps(
            leading * mu**2, 32 * d * mu * ln_n**2 / eps**5, 64 * d * ln_n**4 / (eps**7 * delta)
        ),
        "Theorem 3: variance penalty, factor 1 + O(1/c)": math.log10(variance + leading * d * mu**2 * math.sqrt(n)),
    }
