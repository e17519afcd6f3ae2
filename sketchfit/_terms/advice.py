"""Warnings about terms that are valid, but may not mean what their writer thinks.

A term is a formula for a feature, such as `log(price)*shop`, and its factors are the parts that are multiplied.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

from sketchfit._terms.arithmetic import Operation, computed_in
from sketchfit._terms.expansions import Bins, Category, Knotted, Spline
from sketchfit._terms.factors import Function, TermFactor
from sketchfit._terms.parse import ORDINARY_NAME, TermParser, compares_text
from sketchfit._terms.reading import TermReading
from sketchfit._terms.releases import number_of_0_3
from sketchfit._terms.syntax import COMPARISONS, Node, TermError
from sketchfit._terms.term import Term


def about_spelling(text: str, factors: Sequence[TermFactor], parser: TermParser) -> Iterator[str]:
    """Warns where a term is not read by the usual rules: `a*b>1` is `a*(b>1)`, and `a==b` compares with a text."""
    if text in parser.reading.names or ORDINARY_NAME.fullmatch(text):
        return
    trees = [_tree(factor, parser) for factor in factors]
    comparisons = [node for tree in trees for node in tree.walk() if compares_text(node)]
    for node in comparisons:
        (left, right), sign = (part.text for part in node.parts), node.kind
        if right[0] not in "'\"" and right.lower() not in ("true", "false"):
            other = f"({left}-{right if ORDINARY_NAME.fullmatch(right) else f'({right})'}){sign}0"
            cure = f"write {left}{sign}{right!r} for that, or {other} to compare two numeric columns"
            yield f"{node.text!r} compares {left} with the text {right!r}: {cure}"
    if comparisons or any(map(computed_in, factors)):
        return
    as_read = reduce(lambda left, right: Node("*", text, (left, right)), trees)
    if any(isinstance(each, Category | Knotted) or each.doubts for each in factors):
        return  # a product of several columns cannot be compared, so it has no other meaning
    try:
        usual = parser.tree(text).spelling
    except TermError:  # as for `a>0*b>0`
        usual = None
    if usual is None and len(trees) > 1 and any(tree.kind in COMPARISONS for tree in trees):
        yield f"{text!r} is read as {as_read.spelling}: write that"
    elif usual not in (None, as_read.spelling) and _has_two_operators(as_read):
        yield f"{text!r} is read as {as_read.spelling}: write that, or {usual} for the other meaning"


def about_products(terms: Sequence[Term]) -> Iterator[str]:
    """Warns of a product such as `shop*items`, with a category or bins, if `items` is not also a term of its own.

    The category's first level, the baseline, has no column, so without that term it gets no slope.
    """
    known = {_product_key([each.text for each in term.factors]) for term in terms}
    for term in terms:  # `spline(x)` counts as the term `x`, because its first column is `x` itself
        known.add(_product_key([each.inner.text if isinstance(each, Spline) else each.text for each in term.factors]))
    for term in terms:
        for factor in term.factors if len(term.factors) > 1 else ():
            others = [each.text for each in term.factors if each is not factor]
            if isinstance(factor, Category | Bins) and _product_key(others) not in known:
                known.add(_product_key(others))
                lack = f"the baseline of {factor.text} has no slope for {'*'.join(others)}"
                cure = f"add {'*'.join(others)} to the features"
                yield f"in {term.text!r}, {lack}, so the model depends on which level that is: {cure}"


def about_names(factors: Sequence[TermFactor], missing: str) -> Iterator[str]:
    """Warns of texts that look like terms but cannot be parsed, and so are read as field names.

    A factor's `doubts` say why. `missing` is the value of `--missing`, under which such a field may silently be 0.
    """
    doubts = list(dict.fromkeys(doubt for factor in factors for doubt in factor.doubts.values()))
    for doubt in (doubt for doubt in doubts if doubt.is_certain):
        yield f"{doubt.reason}. A row is rejected unless it has a field with exactly that name"
    if (others := [doubt for doubt in doubts if not doubt.is_certain]) and missing != "reject":
        more = f" (and likewise {len(others) - 1:,} more)" * (len(others) > 1)
        yield f"{others[0].reason}. It is read as a field's name, and is 0 in the rows that lack it{more}"


def about_floats(factors: Sequence[TermFactor], reading: TermReading) -> Iterator[str]:
    """Warns of terms that compute with a 32- or 16-bit float and then compare the result with a threshold."""
    for name in (name for name in compared_after_arithmetic(factors) if name in dict(reading.floats)):
        effect = "so a row that should lie on a threshold may fall on either side"
        yield f"a term computes with {name}, which may be a float of 32 or 16 bits, {effect}: compare {name} itself"


def compared_after_arithmetic(factors: Sequence[TermFactor]) -> list[str]:
    """The fields that go through arithmetic before a comparison, as `x` does in `x*10>3`.

    A 32-bit float holds 0.3 as 0.30000001. A direct comparison allows for that, but one after arithmetic does not.
    """
    parts = [each for factor in factors for each in factor.walk()]
    compared = [each for each in parts if isinstance(each, Bins) or _is_comparison(each)]
    steps = (
        each for own in compared for each in own.walk() if isinstance(each, Operation) and not _is_comparison(each)
    )
    return [*dict.fromkeys(name for each in steps for name in each.sources)]


def _is_comparison(part: TermFactor) -> bool:
    return (
        part.sign in COMPARISONS if isinstance(part, Operation) else isinstance(part, Function) and part.is_comparison
    )


def _tree(factor: TermFactor, parser: TermParser) -> Node:
    """The syntax tree of a factor, as the parser has read it: by release 0.3's grammar, unless it has arithmetic."""
    if isinstance(factor, Knotted):
        return replace(number_of_0_3(factor.text), parts=(_tree(factor.inner, parser),))
    return parser.tree(factor.text) if computed_in(factor) else number_of_0_3(factor.text)


def _has_two_operators(tree: Node) -> bool:
    """Whether a comparison or a power stands beside another operator, without brackets."""
    signs = (*COMPARISONS, "^")
    return any(node.kind in ("*", *signs) and part.kind in signs for node in tree.walk() for part in node.parts)


def _product_key(texts: Sequence[str]) -> tuple[str, ...]:
    """Normalises the factors of a product, so that their order, spaces and outer brackets do not matter."""
    return tuple(sorted(text.replace(" ", "").strip("()") for text in texts))
