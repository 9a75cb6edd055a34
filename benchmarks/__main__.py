"""Measure benchmark cases, and rewrite docs/performance.md."""

import argparse
import importlib
import json
import re
import sys
import time
from pathlib import Path

from benchmarks import peers, report
from benchmarks.case import BenchmarkError, Case
from benchmarks.measure import hardware, measure

CASES, RESULTS = Path(__file__).parent / "cases", Path(__file__).parent / "results"
PAGE = peers.ROOT / "docs" / "performance.md"


def case_names() -> list[str]:
    """The modules that define `CASE`. They are not imported: others may need a peer's packages."""
    return sorted(p.stem for p in CASES.glob("*.py") if re.search(r"(?m)^CASE\b", p.read_text()))


def run_case(name: str, options: argparse.Namespace) -> None:
    case: Case = importlib.import_module(f"benchmarks.cases.{name}").CASE
    chosen = [workload for workload in case.workloads if options.only in workload.label]
    if not chosen:
        raise BenchmarkError(f"No workload has {options.only!r} in its label.")
    workloads = []
    for workload in chosen:
        workloads.append(result := measure(case, workload, options.rounds or case.rounds))
        print(report.details([result], case.unit), flush=True)
        for side in result["sides"]:
            found = (f"{k} {mean:g} +- {error:g}" for k, (mean, error) in side["answers"].items())
            print(f"  {side['label']}: {', '.join(found)}", flush=True)
        if problems := result.pop("disagreements"):
            raise BenchmarkError("The answers disagree. " + " ".join(problems))
    if not options.trial:
        device = "gpu" if peers.gpu() else "cpu"
        about = {"name": name, "title": case.title, "method": case.method, "unit": case.unit}
        record = about | {"device": device, "hardware": hardware(), "workloads": workloads}
        record |= {"is_of_skill": True} if case.is_of_skill else {}
        RESULTS.mkdir(exist_ok=True)
        if (file := RESULTS / f"{name}.{device}.json").exists() and options.only:
            known = {w["label"]: w for w in json.loads(file.read_text())["workloads"] + workloads}
            record["workloads"] = [known[w.label] for w in case.workloads if w.label in known]
        file.write_text(json.dumps(record, indent=1) + "\n")


def main(arguments: list[str] | None = None) -> int:
    names = case_names()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: {', '.join(names)}")
    parser.add_argument("--trial", action="store_true", help="print the results, but keep none")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the matching workloads")
    parser.add_argument("--rounds", type=int, help="how many times to time each side")
    parser.add_argument("--report", action="store_true", help="only rewrite the page")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(names):
        parser.error(f"no case is named {unknown.pop()!r}; there are {', '.join(names)}")
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be at least 1")

    failed = []
    for name in [] if options.report else options.cases or names:
        print(f"\n{name}", flush=True)
        start = time.perf_counter()
        try:
            run_case(name, options)
            print(f"{name}: the answers agree; took {time.perf_counter() - start:.0f} s")
        except BenchmarkError as error:
            print(f"{name}: {error}", file=sys.stderr)
            failed.append(name)
    if not options.trial:
        report.rewrite(PAGE, [json.loads(p.read_text()) for p in sorted(RESULTS.glob("*.json"))])
    if failed:
        print(f"Not recorded: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
