"""The kernel launches and the memory traffic of a compiled program, read from its text."""

import math
import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) .*\{\n((?:.+\n)*?)\}$", re.MULTILINE)
_INSTRUCTION = re.compile(r"%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)")
_NAME = re.compile(r"%([\w.-]+)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_NO_KERNEL = re.compile("parameter|constant|(get-)?tuple(-element)?|bitcast|after-all|opt-barrier|add-dependency")
_READS_A_PART = "slice", "dynamic-slice", "gather"
_UPDATE_OPERAND = {"dynamic-update-slice": 1, "scatter": 2}  # these change their first operand in place


class Work(NamedTuple):
    fewest: int = 0  #: kernel launches, on the cheapest side of each branch and with one pass of each open loop
    most: int = 0  #: the same on the dearest side
    open_loops: int = 0  #: loops whose length depends on the data, so that each pass waits for the host
    innermost: int = 0  #: the most launches in a pass of an open loop that holds no other: a Newton step
    moved: int = 0  #: bytes that the `fewest` kernels read and write
    most_moved: int = 0  #: the same on the side of each branch that moves most


class Instruction(NamedTuple):
    name: str
    size: int  #: of its results, in bytes
    operation: str
    operands: list[str]
    attributes: str

    def called(self, role: str) -> str:
        return re.findall(rf"{role}=%([\w.-]+)", self.attributes)[0]


Computation = dict[str, Instruction]  #: by name. The last gives its results.


def work(text: str) -> Work:
    computations = parse(text)

    def of_computation(name: str) -> Work:
        computation = computations[name]
        return _in_sequence([of_instruction(instruction, computation) for instruction in computation.values()])

    def of_instruction(instruction: Instruction, computation: Computation) -> Work:
        if instruction.operation in ("conditional", "call"):
            return _one_of([of_computation(branch) for branch in _NAME.findall(instruction.attributes)])
        if instruction.operation == "while":
            trip_count = re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction.attributes)
            return _looped(of_computation(instruction.called("body")), int(trip_count[1]) if trip_count else None)
        if _NO_KERNEL.fullmatch(instruction.operation):
            return Work()
        size = moved(instruction, computation, computations)
        return Work(fewest=1, most=1, moved=size, most_moved=size)

    return of_computation("ENTRY")


def parse(text: str) -> dict[str, Computation]:
    def instruction(name: str, types: str, operation: str, operands: str, attributes: str) -> Instruction:
        attributes = re.sub(r"metadata=\{.*?\}", "", attributes)
        return Instruction(name, _bytes(types), operation, _NAME.findall(operands), attributes)

    return {
        "ENTRY" if is_entry else name: {parts[0]: instruction(*parts) for parts in _INSTRUCTION.findall(body)}
        for is_entry, name, body in _COMPUTATION.findall(text)
    }


def _bytes(types: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(length) for length in shape.split(",") if length)
        for bits, shape in _ARRAY.findall(types)
    )


def moved(kernel: Instruction, computation: Computation, computations: dict[str, Computation]) -> int:
    """Count the bytes that a kernel reads and writes. It reads each entry at most once, and no cache helps it."""
    if kernel.operation != "fusion":
        sizes = [computation[operand].size for operand in kernel.operands]
        return _written(kernel, computation) + sum(_read_by(kernel, place, size) for place, size in enumerate(sizes))
    fused = computations[kernel.called("calls")]
    parameters = [instruction for instruction in fused.values() if instruction.operation == "parameter"]
    return _written(list(fused.values())[-1], fused) + sum(_read(parameter, fused) for parameter in parameters)


def _read(array: Instruction, fused: Computation) -> int:
    parts = [
        _read(user, fused) if user.operation == "bitcast" else _read_by(user, place, array.size)
        for user in fused.values()
        for place, operand in enumerate(user.operands)
        if operand == array.name
    ]
    return min(sum(parts), array.size) if parts else array.size


def _read_by(user: Instruction, place: int, size: int) -> int:
    if place == 0 and user.operation in _UPDATE_OPERAND:
        return 0
    return user.size if place == 0 and user.operation in _READS_A_PART else size


def _written(result: Instruction, computation: Computation) -> int:
    if result.operation in ("tuple", "bitcast"):
        return sum(_written(computation[operand], computation) for operand in result.operands)
    if result.operation in _UPDATE_OPERAND:
        return computation[result.operands[_UPDATE_OPERAND[result.operation]]].size
    return result.size


def _in_sequence(parts: list[Work]) -> Work:
    totals = Work(*map(sum, zip(*parts, strict=True)))
    return totals._replace(innermost=max(part.innermost for part in parts))


def _one_of(branches: list[Work]) -> Work:
    cheapest = min(branches, key=lambda branch: branch.fewest)
    dearest = Work(*map(max, zip(*branches, strict=True)))
    return dearest._replace(fewest=cheapest.fewest, moved=cheapest.moved)


def _looped(body: Work, passes: int | None) -> Work:
    """`passes` is None if it depends on the data."""
    if passes is None:
        return body._replace(open_loops=body.open_loops + 1, innermost=body.innermost or body.most)
    return body._replace(**{name: getattr(body, name) * passes for name in ("fewest", "most", "moved", "most_moved")})
