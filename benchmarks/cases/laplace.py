"""The Laplace maximum of the theta-logistic, against TMB."""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.case import BenchmarkError

START = {"log_r0": 0.0, "log_theta": 0.0, "log_k": 6.0, "log_q": 0.0, "log_r": 0.0}
ANSWERS = (*START, *(f"se of {name}" for name in START), "log-likelihood")
FITS = 5

# R stays alive between calls, and answers each line of input with a line of numbers.
_SERVER = """
suppressMessages(library(TMB))
dyn.load(dynlib("theta_logistic"))
y <- read.csv(commandArgs(TRUE)[1])$y
start <- c(list({start}), list(x = y))
input <- file("stdin", "r")
while (length(readLines(input, 1))) {{
  model <- MakeADFun(list(y = y), start, random = "x", DLL = "theta_logistic", silent = TRUE)
  top <- nlminb(model$par, model$fn, model$gr)
  report <- sdreport(model, top$par, getReportCovariance = FALSE, skip.delta.method = TRUE)
  cat(sprintf("%.12g", c(top$par, sqrt(diag(report$cov.fixed)), -top$objective)), "\\n")
  flush(stdout())
}}
"""


def table_path() -> Path:
    shared = Path(os.environ.get("SSM_JAX_SHARED", peers.ROOT.parent / "shared"))
    if not (path := shared / "data" / "published" / "theta_logistic.csv").exists():
        raise BenchmarkError(f"{path} is not ours to ship: set SSM_JAX_SHARED to its folder.")
    return path.absolute()


def _outcome(fits: list) -> Outcome:
    return Outcome(work=len(fits), values=dict(zip(ANSWERS, np.transpose(fits), strict=True)))


def with_ssm_jax() -> Run:
    import pandas as pd

    import ssm_jax as ssm
    from benchmarks.reference_models import theta_logistic_process as theta_logistic

    model, data = theta_logistic.model(), ssm.Data(pd.read_csv(table_path()), time="t")

    def fit(seed: int) -> list[float]:
        result = ssm.mle(model, data, "laplace", starts=START, draws=1, progress=False, key=seed)
        table = result.summary().loc[list(START)]
        return [*table["estimate"], *table["se"], result.log_likelihood + theta_logistic.TO_FLAT]

    return lambda seed: _outcome([fit(seed * FITS + each) for each in range(FITS)])


def _built() -> Path:
    """The folder of the compiled template, which is built once for each text and TMB."""
    template = Path(__file__).with_name("theta_logistic.cpp")
    version = peers.command_version(peers.TMB).encode()
    digest = hashlib.sha256(template.read_bytes() + version).hexdigest()[:12]
    folder = peers.ROOT / ".cache" / f"tmb_{digest}"
    if not (folder / "theta_logistic.so").exists():
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(template, folder)
        script = f'TMB::compile("{template.name}", "-O2 -g0", safebounds = FALSE)'
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True)
    return folder


def with_tmb() -> Run:
    script = _SERVER.format(start=", ".join(f"{name} = {x}" for name, x in START.items()))
    (folder := _built()).joinpath("server.R").write_text(script)
    server = subprocess.Popen(
        ["Rscript", "server.R", str(table_path())],
        cwd=folder,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )

    def fit() -> list[float]:
        print(file=server.stdin, flush=True)
        return [float(word) for word in server.stdout.readline().split()]

    return lambda seed: _outcome([fit() for _ in range(FITS)])


CASE = Case(
    title="Laplace maximum",
    method=f"""The theta-logistic model of 200 log abundances, with 5 parameters. From one start,
        each side finds the maximum of the Laplace likelihood and its standard errors, {FITS} times
        a call. TMB runs `MakeADFun`, `nlminb` and `sdreport` in a live R session, with its
        template already compiled. ssm_jax runs all of `ssm.mle`, which also looks for other modes
        of the path, samples the approximation's error and draws one path.""",
    unit="fits",
    sides=[Side("ssm_jax", with_ssm_jax), Side("TMB", with_tmb, peers.TMB)],
    workloads=[Workload("theta-logistic, float64")],
    rounds=5,
    # Neither side has Monte Carlo error. This is the tolerance of their searches.
    allowance=dict.fromkeys(ANSWERS, 2e-4),
)
