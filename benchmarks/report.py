"""Turn stored results into the tables and the plot of docs/performance.md."""

import re
import statistics
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import ssm_jax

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
    for result in results:
        for workload in result["workloads"]:
            ours, *others = workload["sides"]
            if rivals := [(Ratio.of(ours, s), s["label"]) for s in others if s["rival"]]:
                ratio, label = min(rivals)
                yield f"{_title(result)}: {workload['label']}", label, ratio


def _title(result: Record) -> str:
    return result["title"] + (" (GPU)" if result["device"] == "gpu" else "")


def _speeds(results: Sequence[Record]) -> str:
    """One table of every workload, each against its fastest peer, or else its yardstick."""
    rows = []
    for result in results:
        rows.append([f"**{_title(result)}**, in {result['unit']}", "", "", "", ""])
        for workload in result["workloads"]:
            ours, *others = workload["sides"]
            rivals = [side for side in others if side["rival"]] or others
            ratio, against = min(
                ((Ratio.of(ours, s), s["label"]) for s in rivals), default=("", "")
            )
            variant = ours["label"].removeprefix("ssm_jax")
            work = f"{workload['label']}, {variant.lstrip(', ')}" if variant else workload["label"]
            speed, seconds = statistics.median(ours["speeds"]), ours["compile_seconds"]
            compiling = "" if seconds is None else f"{seconds:.1f}"
            rows.append([work, short(speed), compiling, against, str(ratio)])
    return table(["Work", "Ours a second", "Compile, s", "Against", "Ratio (range)"], rows)


def _scores(result: Record) -> str:
    (sides,) = (workload["sides"] for workload in result["workloads"])
    names = list(sides[0]["answers"])
    found = [{n: f"{mean:.4g}" for n, (mean, _) in side["answers"].items()} for side in sides]
    pairs = zip(sides, found, strict=True)
    rows = [[side["label"], *(own.get(name, "") for name in names)] for side, own in pairs]
    return table(["Forecaster", *names], rows)


def _fill(text: str, indent: str = "") -> str:
    return textwrap.fill(
        " ".join(text.split()), 100, subsequent_indent=indent, break_on_hyphens=False
    )


def _source(result: Record) -> str:
    rounds = len(result["workloads"][0]["sides"][0]["speeds"])
    ours = (each["sides"][0]["versions"].get("ssm_jax") for each in result["workloads"])
    older = "".join(f", version {v}" for v in sorted(set(ours) - {None, ssm_jax.__version__}))
    return f"`{result['name']}`, {rounds} round{'s' * (rounds > 1)}{older}"


def _method(result: Record) -> str:
    """The first sentence of a case's method. The stored result has the rest."""
    first = re.split(r"(?<=\.)\s", result["method"].strip(), maxsplit=1)[0]
    return _fill(f"- **{_title(result)}** ({_source(result)}). {first}", indent="  ")


def _hardware(results: Sequence[Record]) -> str:
    cases: dict[str, list[str]] = {}
    for result in results:
        cases.setdefault(result["hardware"], []).append(f"`{result['name']}`")
    (usual, _), *rest = sorted(cases.items(), key=lambda item: -len(item[1]))
    others = (f"The hardware for {', '.join(names)} was {machine}." for machine, names in rest)
    return _fill(" ".join([f"The hardware was {usual}.", *others]))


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
    axes.xaxis.set_major_locator(matplotlib.ticker.LogLocator())
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.xaxis.set_minor_formatter("")
    axes.tick_params(labelsize=8)
    axes.grid(axis="x", alpha=0.3)
    # The same results then give the same bytes.
    with matplotlib.rc_context({"svg.hashsalt": "", "svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None})


def rewrite(page: Path, results: Sequence[Record]) -> None:
    """Replace the generated part of `page`, and the plot beside it."""
    if not results:
        return replace_generated(page, ["Nothing is measured yet."])
    timed = [result for result in results if not result.get("is_of_skill")]
    parts = [_hardware(results), "### Speed", _speeds(timed)]
    if headlines := list(_headlines(timed)):
        _plot(headlines, plot := page.with_suffix(".svg"))
        parts.append(f"![The ratios to other libraries, with their ranges]({plot.name})")
    parts += ["### What each case times", "\n".join(map(_method, timed))]
    for result in (result for result in results if result.get("is_of_skill")):
        method = _fill(f"{result['method']} The case is {_source(result)}.")
        parts += [f"### {_title(result)}", method, _scores(result)]
    replace_generated(page, parts)


def replace_generated(page: Path, paragraphs: Sequence[str], name: str = "generated") -> None:
    """`name` is in the comments that mark the part."""
    begin, end = (mark.replace("generated", name) for mark in (BEGIN, END))
    before, rest = page.read_text("utf-8").split(begin)
    page.write_text(before + "\n\n".join([begin, *paragraphs, end]) + rest.split(end)[1], "utf-8")
