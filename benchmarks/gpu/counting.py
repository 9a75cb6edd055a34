"""Count the work in the text of a program that XLA has optimised and scheduled."""

import dataclasses
import math
import re

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(.*)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
# These only name or arrange memory. Anything else counts as a launch.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_FREE |= {"after-all", "add-dependency", "async-done", "fusion-done", "copy-done"}


@dataclasses.dataclass
class Work:
    """What one run does.

    Attributes:
        waits: How often the host waits for a value that chooses a branch or ends a loop.
        traffic: The bytes that kernels read and write, as if there were no cache.
        float_scatters: Sums whose order of addition may vary between runs.
        loops: By their number of trips, the most launches and waits in one trip of any loop.
    """

    launches: int = 0
    waits: int = 0
    traffic: int = 0
    float_scatters: int = 0
    loops: dict[int, tuple[int, int]] = dataclasses.field(default_factory=dict)

    def add(self, other: "Work", times: int = 1) -> None:
        for name in ("launches", "waits", "traffic", "float_scatters"):
            setattr(self, name, getattr(self, name) + times * getattr(other, name))
        for trips, (launches, waits) in other.loops.items():
            known = self.loops.get(trips, (0, 0))
            self.loops[trips] = max(launches, known[0]), max(waits, known[1])


def work_in(text: str, open_trips: int = 1) -> Work:
    """An outermost loop of unknown length counts `open_trips` times, and any other once.

    A branch counts as its costliest side.
    """
    found = _COMPUTATION.findall(text)
    bodies = {
        name: [match.groups() for match in map(_INSTRUCTION.match, body.splitlines()) if match]
        for _, name, body in found
    }

    def of(computation: str, open_trips: int) -> Work:
        total = Work()
        sizes = {name: _bytes(shape) for name, shape, *_ in bodies[computation]}
        for name, shape, operation, operands, rest in bodies[computation]:
            if operation == "while":
                body = of(_named("body", rest), 1)
                if known := re.search(r'known_trip_count":\{"n":"(\d+)"', rest):
                    total.add(body, int(known[1]))
                    total.add(Work(loops={int(known[1]): (body.launches, body.waits)}))
                else:
                    test = of(_named("condition", rest), 1)
                    total.add(body, open_trips)
                    total.add(dataclasses.replace(test, waits=1), open_trips + 1)
            elif operation == "conditional":
                listed = re.split("control-predecessors|metadata", rest)[0]
                sides = [of(side, 1) for side in re.findall(r"%([^\s,}]+)", listed)]
                total.add(max(sides, key=lambda side: side.launches))
                total.waits += 1
            elif operation == "call":
                total.add(of(_named("to_apply", rest), open_trips))
            elif operation not in _FREE:
                inner = bodies[_named("calls", rest)] if operation == "fusion" else []
                reads = [sizes.get(each, 0) for each in re.findall(r"%([^\s,]+)", operands)]
                steps = [each[1:3] for each in inner] or [(shape, operation)]
                scatters = sum(kind == "scatter" and own.startswith("f") for own, kind in steps)
                total.add(Work(1, 0, _traffic(inner, reads, sizes[name]), scatters))
        return total

    return of(next(name for is_entry, name, _ in found if is_entry), open_trips)


def _traffic(fused: list[tuple[str, ...]], reads: list[int], written: int) -> int:
    """Of an array that is only sliced or updated in place, just that part counts."""
    if not fused:
        return sum(reads) + written
    sizes = {name: _bytes(shape) for name, shape, *_ in fused}
    roots = {name: name for name, _, operation, *_ in fused if operation == "parameter"}
    touched = dict.fromkeys(roots, 0)
    for name, _, operation, operands, _ in fused:
        used = re.findall(r"%([^\s,]+)", operands)
        if operation == "dynamic-update-slice":
            written -= sizes[name] - sizes[used[1]]
            used = used[1:]
        for each in (each for each in used if each in roots):
            if operation == "bitcast":
                roots[name] = roots[each]
            else:
                is_part = operation in ("dynamic-slice", "slice", "gather")
                touched[roots[each]] += sizes[name] if is_part else sizes[each]
    return sum(min(size, sizes[name]) for name, size in touched.items()) + max(written, 0)


def _named(field: str, text: str) -> str:
    return re.findall(rf"\b{field}=%([^\s,]+)", text)[0]


def _bytes(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, sizes.split(","))))
        for bits, sizes in _ARRAY.findall(shape)
    )
