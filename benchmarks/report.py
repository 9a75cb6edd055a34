"""Turn stored results into the tables and the plot of docs/performance.md."""

import statistics
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

Record = dict[str, Any]

BEGIN, END = "<!-- generated: begin -->", "<!-- generated: end -->"


class Ratio(NamedTuple):
    """Our speed over another side's, taken within each round."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, ours: Record, theirs: Record) -> "Ratio":
        ratios = [a / b for a, b in zip(ours["speeds"], theirs["speeds"], strict=True)]
        return cls(statistics.median(ratios), min(ratios), max(ratios))

    def __str__(self) -> str:
        median, low, high = (f"{x:,.0f}" if x >= 1000 else short(x) for x in self)
        return f"{median}x" if self.low == self.high else f"{median}x ({low} to {high})"


def short(number: float) -> str:
    for size, prefix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if number >= size:
            return f"{short(number / size)} {prefix}"
    return f"{number:.0f}" if number >= 10 else f"{number:.1f}" if number >= 1 else f"{number:.2g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def details(workloads: Sequence[Record], unit: str) -> str:
    """A table with a row for each side of each workload."""
    rows = [
        [
            "" if i else workload["label"],
            side["label"],
            short(statistics.median(side["speeds"])),
            str(Ratio.of(workload["sides"][0], side)) if i else "",
            "" if side["compile_seconds"] is None else f"{side['compile_seconds']:.1f}",
            f"{side['peak_megabytes']:,}",
        ]
        for workload in workloads
        for i, side in enumerate(workload["sides"])
    ]
    speed = f"{unit[0].upper()}{unit[1:]} a second"
    return table(["Work", "Side", speed, "Ratio (range)", "Compile, s", "Peak MB"], rows)


def _headlines(results: Sequence[Record]) -> Iterator[tuple[str, str, Ratio]]:
    for result in (result for result in results if not result.get("is_of_skill")):
        for workload in result["workloads"]:
            ours, *others = workload["sides"]
            if rivals := [(Ratio.of(ours, s), s["label"]) for s in others if s["rival"]]:
                ratio, label = min(rivals)
                yield f"{_title(result)}: {workload['label']}", label, ratio


def _title(result: Record) -> str:
    return result["title"] + (" (GPU)" if result["device"] == "gpu" else "")


def _figures(workloads: Sequence[Record], is_of_skill: bool | None) -> str:
    """The answers that are results in their own right: of skill, or with nothing to agree with."""
    if is_of_skill:
        (sides,) = (workload["sides"] for workload in workloads)
        names = list(sides[0]["answers"])
        found = [{n: f"{mean:.4g}" for n, (mean, _) in side["answers"].items()} for side in sides]
        pairs = zip(sides, found, strict=True)
        rows = [[side["label"], *(own.get(name, "") for name in names)] for side, own in pairs]
        return table(["Forecaster", *names], rows)
    own = [
        (f"{name}, {workload['label']}" if workloads[1:] else name, f"{mean:.3g}")
        for workload in workloads
        for side in workload["sides"]
        for name, (mean, _) in side["answers"].items()
        if len(workload["sides"]) == 1 or name.endswith(f"({side['label']})")
    ]
    return table(["Figure", "Value"], own) if own else ""


def _section(result: Record) -> str:
    sides = [side for workload in result["workloads"] for side in workload["sides"]]
    stacks = dict.fromkeys(
        ", ".join(f"{name} {version}" for name, version in side["versions"].items())
        for side in sides
    )
    rounds = len(sides[0]["speeds"])
    provenance = (
        f"`python -m benchmarks {result['name']}`, {rounds} round{'s' * (rounds > 1)}, on "
        f"{result['hardware']}. Versions: {'; '.join(stacks)}."
    )
    method, provenance = (
        textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)
        for text in (result["method"], provenance)
    )
    parts, is_of_skill = [f"### {_title(result)}", method], result.get("is_of_skill")
    if not is_of_skill:
        parts.append(details(result["workloads"], result["unit"]))
    if figures := _figures(result["workloads"], is_of_skill):
        parts.append(figures)
    return "\n\n".join([*parts, provenance])


def _plot(headlines: Sequence[tuple[str, str, Ratio]], path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 0.9 + 0.28 * len(headlines)), layout="constrained")
    axes = figure.subplots()
    for row, (_, _, ratio) in enumerate(headlines):
        axes.plot([ratio.low, ratio.high], [row, row], color="C0")
        axes.plot(ratio.median, row, "o", color="C0")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(headlines)), [f"{work} ({peer})" for work, peer, _ in headlines])
    axes.set(xscale="log", xlabel="Speed over the fastest peer", ylim=(len(headlines) - 0.5, -0.5))
    axes.xaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.xaxis.set_minor_formatter("")
    axes.tick_params(labelsize=8)
    axes.grid(axis="x", alpha=0.3)
    # The same results then give the same bytes.
    with matplotlib.rc_context({"svg.hashsalt": "", "svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None})


def rewrite(page: Path, results: Sequence[Record]) -> None:
    """Replace the generated part of `page`, and the plot beside it."""
    parts = []
    if headlines := list(_headlines(results)):
        _plot(headlines, plot := page.with_suffix(".svg"))
        rows = [(work, peer, str(ratio)) for work, peer, ratio in headlines]
        parts.append(table(["Work", "Fastest peer", "Ratio (range)"], rows))
        parts.append(f"![The ratios above, with their ranges]({plot.name})")
    parts += map(_section, results)
    replace_generated(page, parts or ["Nothing is measured yet."])


def replace_generated(page: Path, paragraphs: Sequence[str], name: str = "generated") -> None:
    """`name` is in the comments that mark the part."""
    begin, end = (mark.replace("generated", name) for mark in (BEGIN, END))
    before, rest = page.read_text("utf-8").split(begin)
    page.write_text(before + "\n\n".join([begin, *paragraphs, end]) + rest.split(end)[1], "utf-8")
