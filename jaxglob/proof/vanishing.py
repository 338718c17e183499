"""Products such as exp(-x^2 / s^2) / s, in which an exponential outruns a pole.

As s goes to 0, ranges see only 0 times infinity. But exp(g) <= (2 / e)^2 / g^2 for g <= 0, and in that bound the
powers of s cancel.
"""

import functools
import operator
from collections import Counter

from jaxglob.proof.elementary import EXP
from jaxglob.proof.recording import Term
from jaxglob.proof.tape import Kind

PEAK = 0.5414
"""Just above the maximum of g^2 exp(g) for g <= 0."""
DEEPEST = 6


def limited(product: Term) -> Term:
    """The same value, with that bound if it has a pole and such a factor."""
    if not product.range.is_unbounded.any():
        return product
    recorder, factors = product.recorder, _factors(product)
    for number, exponent in factors.items():
        node = recorder.nodes[number]
        if node.parameter is EXP and exponent == 1 and (recorder.ranges[node.operands[0]].hi <= 0).all():
            argument = _factors(Term(recorder, node.operands[0], product.shape))
            if any(power < 0 and factors[each] < 0 for each, power in argument.items()):
                factors.subtract({number: 1, **{each: 2 * power for each, power in argument.items()}})
                powers = [
                    Term(recorder, each, product.shape) ** power for each, power in factors.items() if power
                ]
                return recorder.record(Kind.WITHIN, product, functools.reduce(operator.mul, powers) * PEAK)
    return product


def _factors(product: Term) -> Counter[int]:
    """The nodes whose powers multiply to it, but for the sign, with their exponents."""
    found: Counter[int] = Counter()

    def visit(number: int, exponent: int, depth: int) -> None:
        node = product.recorder.nodes[number]
        power = node.parameter.exponent if node.kind is Kind.FUNCTION else None
        if depth < DEEPEST and (power or node.kind in (Kind.MULTIPLY, Kind.NEGATIVE, Kind.WITHIN)):
            for operand in node.operands[:1] if node.kind is Kind.WITHIN else node.operands:
                visit(operand, exponent * (power or 1), depth + 1)
        else:
            found[number] += exponent

    visit(product.number, 1, 0)
    return found
