"""Parsing the compiler's cost estimates out of a compiled program's HLO text."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) \(.*\{$")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%?[\w.-]+ = (.*?) ([a-z][\w-]*)\(")
_COLLECTIVE = re.compile(r"(all-(?:reduce|gather|to-all)|reduce-scatter|collective-\w+)(-start)?")
_FREE_OPERATIONS = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")
_NO_ESTIMATE = 2**62  # and above


class Operation(NamedTuple):
    kind: str
    times: int  # executions in a step
    cycles: int | None  # of one execution
    output_bytes: int
    origin: str  # its `op_name` in the JAX program


class Account(NamedTuple):
    operations: list[Operation]

    @property
    def cycles(self) -> int | None:
        """The total cycles of the operations that have an estimate, as if run in sequence."""
        return sum(op.times * (op.cycles or 0) for op in self.operations) or None

    @property
    def without_estimate(self) -> Counter[str]:
        return self._count((op.kind, op.times) for op in self.operations if op.cycles is None)

    @property
    def unestimated_bytes(self) -> int:
        """The bytes written by the operations that have no estimate."""
        return sum(op.times * op.output_bytes for op in self.operations if op.cycles is None)

    @property
    def collectives(self) -> Counter[str]:
        matches = ((_COLLECTIVE.fullmatch(op.kind), op.times) for op in self.operations)
        return self._count((kind[1], times) for kind, times in matches if kind)

    @staticmethod
    def _count(pairs: Iterator[tuple[str, int]]) -> Counter[str]:
        counts: Counter[str] = Counter()
        for kind, times in pairs:
            counts[kind] += times
        return counts


def read_account(text: str) -> Account:
    computations: dict[str, list[str]] = {}
    lines: list[str] = []
    for line in text.splitlines():
        if head := _COMPUTATION.match(line):
            computations["" if head[1] else head[2]] = lines = []
        else:
            lines.append(line)
    return Account(list(_operations(computations, "", 1)))


def _operations(computations: dict[str, list[str]], name: str, times: int) -> Iterator[Operation]:
    for line in computations[name]:
        if not (match := _INSTRUCTION.match(line)) or match[2] in _FREE_OPERATIONS:
            continue
        shape, kind = match.groups()
        inner = dict(re.findall(r"\b(body|condition|to_apply)=%?([\w.-]+)", line))
        if kind == "while":
            trips = _trip_count(line, computations[inner["condition"]])
            yield from _operations(computations, inner["body"], times * (trips or 1))
            if trips is None:
                yield Operation("loop of unknown length", times, None, 0, "")
        elif kind == "call":
            yield from _operations(computations, inner["to_apply"], times)
        elif not kind.endswith("-done"):
            estimate = re.search(r'"estimated_cycles":"(\d+)"', line)
            cycles = int(estimate[1]) if estimate and int(estimate[1]) < _NO_ESTIMATE else None
            origin = re.search(r'op_name="(.*?)"', line)
            written = _bytes(shape, first_only=kind.endswith("-start"))
            kind = kind if cycles or "[]" not in shape or written > 8 else "scalar"
            yield Operation(kind, times, cycles, written, origin[1] if origin else "")


def _trip_count(loop: str, condition: list[str]) -> int | None:
    """A loop's trip count, if known. A scan counts up to the one constant in its condition."""
    if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop):
        return int(known[1])
    text = "\n".join(condition)
    bounds = re.findall(r"s32\[\]\S* constant\((\d+)\)", text)
    return int(bounds[0]) if len(bounds) == 1 and "direction=LT" in text else None


def _bytes(shape: str, first_only: bool) -> int:
    """
    >>> _bytes("(bf16[4,8]{1,0:T(8,128)}, pred[3]{0}, f32[])", first_only=False)
    71
    """
    arrays = re.findall(r"\b[a-z]+(\d*)\w*\[([\d,]*)\]", shape)[: 1 if first_only else None]
    return sum(
        int(bits or 8) // 8 * math.prod(int(side) for side in sides.split(",") if side)
        for bits, sides in arrays
    )
