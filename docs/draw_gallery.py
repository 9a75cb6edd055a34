"""Run pages of the gallery, and write their figures and times: `python docs/draw_gallery.py NAME`.

With no names it runs them all. The tables come from `../shared`, or from `$SSM_JAX_SHARED`.
"""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

GALLERY = Path(__file__).with_name("gallery")
SHARED = Path(os.environ.get("SSM_JAX_SHARED", Path(__file__).parents[2] / "shared"))
TIME_LINE = re.compile(r"^\*Time: .*\*$", re.MULTILINE)


def examples(page: Path) -> list[str]:
    """A page's blocks of Python."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def tables_of(page: Path) -> dict[str, Path | None]:
    """Each table that a page of the gallery reads, and where it lies if it is here."""
    code = "".join(examples(page)) if page.parent == GALLERY else ""
    names = re.findall(r'"(\w+\.csv)"', code)
    return {name: next(SHARED.glob(f"data/*/{name}"), None) for name in names}


def run(page: Path) -> dict[str, Any]:
    """The names that a page defines, after running it beside its tables."""
    names: dict[str, Any] = {"__name__": "example"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, path in tables_of(page).items():
            if path is not None:
                Path(name).symlink_to(path)
        for number, code in enumerate(examples(page), 1):
            exec(compile(code, f"{page.name}, example {number}", "exec"), names)
    return names


def draw(page: Path) -> None:
    """Save the page's last figure, and state the time that this process took to get there."""
    os.environ.update(MPLBACKEND="Agg", JAX_ENABLE_COMPILATION_CACHE="false")
    start = time.perf_counter()
    run(page)
    seconds = time.perf_counter() - start

    from matplotlib import pyplot

    pyplot.gcf().savefig(page.with_suffix(".png"), dpi=80)
    page.write_text(TIME_LINE.sub(f"*Time: {seconds:.0f} s.*", page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    chosen = sys.argv[1:] or sorted(page.stem for page in GALLERY.glob("*.md"))
    if len(chosen) == 1:
        draw(GALLERY / f"{chosen[0]}.md")
    else:
        for stem in chosen:
            subprocess.run([sys.executable, __file__, stem], check=True)
