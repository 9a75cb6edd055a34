"""Run the notebooks, each in a new kernel: `python -m notebooks.run [--write] [NAME ...]`."""

import argparse
import os
import re
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

HERE = Path(__file__).resolve().parent
BESIDE_CHECKOUT = HERE.parents[1] / "shared" / "data" / "upstream"
ADMISSIONS = Path(
    os.environ.get("FLU_ADMISSIONS", BESIDE_CHECKOUT.parent / "field/flusight_admissions.csv")
)


def data_folder():
    """The folder of other people's files, if there is one."""
    if given := os.environ.get("SSM_JAX_DATA"):
        return Path(given).expanduser().resolve()
    return BESIDE_CHECKOUT if BESIDE_CHECKOUT.is_dir() else None


def execute(notebook):
    """Fill in the outputs, with nothing in them that belongs to this machine."""
    # The tests choose a backend that shows nothing, and a kernel would inherit it.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    # NumPyro's import says this wherever ipywidgets is absent; the notebooks show no bars.
    environment["PYTHONWARNINGS"] = "ignore:IProgress not found"
    if folder := data_folder():
        environment["SSM_JAX_DATA"] = str(folder)
    if ADMISSIONS.exists():
        environment["FLU_ADMISSIONS"] = str(ADMISSIONS.resolve())
    with tempfile.TemporaryDirectory() as empty:
        client = NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True)
        if os.name == "posix":
            client.config.KernelManager.transport = "ipc"
            client.config.KernelManager.ip = str(Path(empty) / "kernel")
        client.execute(cwd=empty, env=environment)
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                output.text = re.sub(r"(?m)^\S+\.py:\d+: ", "", output.text)
                print(output.text, end="", file=sys.stderr)


def run(name, path, flags):
    """Execute one notebook, and return False if it fails."""
    notebook = nbformat.read(path, as_version=4)
    if notebook.metadata.get("downloads") and not (data_folder() or flags.download):
        advice = "Set SSM_JAX_DATA to their folder, or pass --download."
        print(f"{name}: skipped, since its data are not ours to ship. {advice}")
        return True
    if notebook.metadata.get("needs_admissions") and not (ADMISSIONS.exists() or flags.download):
        print(f"{name}: skipped. Set FLU_ADMISSIONS to the hub's table, or pass --download.")
        return True
    try:
        execute(notebook)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        print(f"{name}: FAILED\n{error}")
        return False
    if flags.write:
        nbformat.write(notebook, path)
    print(f"{name}: ok", flush=True)
    return True


def main(words=None):
    paths = {path.stem: path for path in sorted(HERE.glob("*.ipynb"))}
    parser = argparse.ArgumentParser("python -m notebooks.run", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(paths)}")
    parser.add_argument("--write", action="store_true", help="save the new outputs")
    parser.add_argument("--download", action="store_true", help="fetch data that are not here")
    flags = parser.parse_args(words)
    for name in set(flags.names) - set(paths):
        parser.error(f"there is no notebook {name!r}; there are {', '.join(paths)}")

    with ThreadPoolExecutor(2) as pool:
        passed = pool.map(lambda name: run(name, paths[name], flags), flags.names or paths)
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
