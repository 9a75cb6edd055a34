"""Laplace maxima of the theta-logistic and of three linked volatilities, against TMB."""

import hashlib
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers

THETA_LOGISTIC = {"log_r0": 0.0, "log_theta": 0.0, "log_k": 6.0, "log_q": 0.0, "log_r": 0.0}
VOLATILITIES = {"phi": 0.9, "sigma": 0.2, "mu": 0.0}
TABLES = {"theta_logistic": "theta_logistic.csv", "volatilities": "three_returns.csv"}
PARAMETERS = {
    "theta_logistic": list(THETA_LOGISTIC),
    "volatilities": [
        *(f"{name}[{number}]" for name in VOLATILITIES for number in range(3)),
        *("correlation[1, 0]", "correlation[2, 0]", "correlation[2, 1]"),
    ],
}

# For TMB: the data `y`, the `start`, and the parameters in their `own` units.
_IN_R = {
    "theta_logistic": f"""
y <- table$y
start <- list({", ".join(f"{name} = {x}" for name, x in THETA_LOGISTIC.items())}, x = y)
own <- identity
""",
    "volatilities": """
y <- as.matrix(table[-1])
start <- list(logit_phi = rep(qlogis({phi}), 3), log_sigma = rep(log({sigma}), 3),
              mu = rep({mu}, 3), atanh_partial = rep(0, 3), x = 0 * y)
own <- function(p) {{
  r <- tanh(p[10:12])
  r[3] <- r[1] * r[2] + r[3] * sqrt((1 - r[1]^2) * (1 - r[2]^2))
  c(plogis(p[1:3]), exp(p[4:6]), p[7:9], r)
}}
""".format(**VOLATILITIES),
}
# R stays alive between calls, and answers each line of input with a line of numbers.
_SERVER = """
suppressMessages(library(TMB))
dyn.load(dynlib("laplace"))
table <- read.csv(commandArgs(TRUE)[1])
{setup}
input <- file("stdin", "r")
while (length(readLines(input, 1))) {{
  data <- list(model = "{model}", y = y)
  model <- MakeADFun(data, start, random = "x", DLL = "laplace", silent = TRUE)
  top <- nlminb(model$par, model$fn, model$gr)
  report <- sdreport(model, top$par, getReportCovariance = FALSE, skip.delta.method = TRUE)
  slopes <- apply(1e-6 * diag(length(top$par)), 2, \\(d) own(top$par + d) - own(top$par - d)) / 2e-6
  se <- sqrt(diag(slopes %*% report$cov.fixed %*% t(slopes)))
  cat(sprintf("%.12g", c(own(top$par), se, -top$objective)), "\\n")
  flush(stdout())
}}
"""


def _table(model: str) -> Path:
    return peers.shared(f"data/published/{TABLES[model]}").absolute()


def _answers(model: str) -> list[str]:
    return [*PARAMETERS[model], *(f"se of {name}" for name in PARAMETERS[model]), "log-likelihood"]


def _outcome(model: str, fits: list) -> Outcome:
    values = dict(zip(_answers(model), np.transpose(fits), strict=True))
    return Outcome(work=len(fits), values=values)


def with_ssm_jax(model: str, fits: int) -> Run:
    import pandas as pd

    import ssm_jax as ssm
    from benchmarks.reference_models import theta_logistic_process, volatilities

    table = pd.read_csv(_table(model))
    data = ssm.Data(table, time=table.columns[0])
    if model == "volatilities":
        ours, to_flat = volatilities.model(), 0.0
        starts = {name: [x] * 3 for name, x in VOLATILITIES.items()}
        # The check finds that the approximation is biased here, as it is for TMB.
        warnings.simplefilter("ignore", ssm.ReliabilityWarning)
    else:
        ours, to_flat = theta_logistic_process.model(), theta_logistic_process.TO_FLAT
        starts = THETA_LOGISTIC

    def fit(seed: int) -> list[float]:
        result = ssm.mle(ours, data, "laplace", starts=starts, draws=1, progress=False, key=seed)
        found = result.summary().loc[PARAMETERS[model]]
        return [*found["estimate"], *found["se"], result.log_likelihood + to_flat]

    return lambda seed: _outcome(model, [fit(seed * fits + each) for each in range(fits)])


def _built() -> Path:
    """The folder of the compiled template, which is built once for each text and TMB."""
    template = Path(__file__).with_suffix(".cpp")
    version = peers.command_version(peers.TMB).encode()
    digest = hashlib.sha256(template.read_bytes() + version).hexdigest()[:12]
    folder = peers.ROOT / ".cache" / f"tmb_{digest}"
    if not (folder / "laplace.so").exists():
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(template, folder)
        script = f'TMB::compile("{template.name}", "-O2 -g0", safebounds = FALSE)'
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True)
    return folder


def with_tmb(model: str, fits: int) -> Run:
    script = _built() / f"{model}.R"
    script.write_text(_SERVER.format(model=model, setup=_IN_R[model]))
    server = subprocess.Popen(
        ["Rscript", script.name, str(_table(model))],
        cwd=script.parent,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )

    def fit() -> list[float]:
        print(file=server.stdin, flush=True)
        return [float(word) for word in server.stdout.readline().split()]

    return lambda seed: _outcome(model, [fit() for _ in range(fits)])


CASE = Case(
    title="Laplace maximum",
    method="""The theta-logistic model of 200 log abundances, with 5 parameters, and three linked
        volatilities over 945 days, with 12. From one start, each side finds the maximum of the
        Laplace likelihood and its standard errors. TMB runs `MakeADFun`, `nlminb` and `sdreport`
        in a live R session, with its template already compiled. ssm_jax runs all of `ssm.mle`,
        which also looks for boundaries and for other modes of the path, samples the
        approximation's error and draws one path.""",
    unit="fits",
    sides=[Side("ssm_jax", with_ssm_jax), Side("TMB", with_tmb, peers.TMB)],
    workloads=[
        Workload("theta-logistic, float64", {"model": "theta_logistic", "fits": 5}),
        Workload("three volatilities, float64", {"model": "volatilities", "fits": 1}),
    ],
    rounds=5,
    # Neither side has Monte Carlo error. This is the tolerance of their searches.
    allowance={name: 2e-4 for model in TABLES for name in _answers(model)},
)
