"""The exact diffuse likelihood of a structural model, and its gradient, against statsmodels."""

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload

SDS = {"sigma_obs": 0.02, "sigma_level": 0.005, "sigma_slope": 0.001, "sigma_season": 0.025}
ANSWERS = ("log-likelihood a row", "slope in log sigma_obs a row")


def series(rows: int, season: int) -> np.ndarray:
    """The same table for both sides."""
    rng = np.random.default_rng(0)
    pattern = np.resize(rng.normal(0, 0.1, season), rows)
    return 2 + rng.normal(0, 0.01, rows).cumsum() + pattern + rng.normal(0, 0.03, rows)


def _repeated(once, rows: int, calls: int) -> Run:
    def run(seed: int) -> Outcome:
        found = [once() for _ in range(calls)][-1]
        values = {name: float(x) / rows for name, x in zip(ANSWERS, found, strict=False)}
        return Outcome(work=calls * rows, values=values)

    return run


def with_ssm_jax(rows: int, season: int, calls: int, gradient: bool = False) -> Run:
    import jax

    import ssm_jax as ssm

    model = ssm.Model(ssm.models.Structural(slope=True, season=season), {"y": ssm.models.Normal()})
    data = ssm.Data.from_arrays({"y": series(rows, season)})

    def log_likelihood(sds: jax.Array) -> jax.Array:
        params = dict(zip(SDS, sds, strict=True))
        return ssm.kalman_filter(model, data, params=params).log_likelihood

    def with_slope(sds: jax.Array) -> tuple:
        value, slopes = jax.value_and_grad(log_likelihood)(sds)
        return value, slopes[0] * sds[0], slopes

    program = jax.jit(with_slope if gradient else lambda sds: (log_likelihood(sds),))
    sds = jax.numpy.array([*SDS.values()])
    return _repeated(lambda: jax.block_until_ready(program(sds)), rows, calls)


def with_statsmodels(rows: int, season: int, calls: int, gradient: bool = False) -> Run:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y, variances = series(rows, season), np.square([*SDS.values()])
    model = UnobservedComponents(y, "lltrend", seasonal=season, use_exact_diffuse=True)

    def once() -> tuple:
        slope = [2 * variances[0] * model.score(variances)[0]] if gradient else []
        return model.loglike(variances), *slope

    return _repeated(once, rows, calls)


CASE = Case(
    title="Structural likelihood",
    method="""The exact diffuse log-likelihood of a level, a slope and a season, on a simulated
        series. ssm_jax runs `ssm.kalman_filter` under `jax.jit`, and statsmodels runs `loglike` of
        `UnobservedComponents`, always in float64. The gradient is in the four variances: by
        `jax.grad`, and by `score`.""",
    unit="rows",
    sides=[Side("ssm_jax", with_ssm_jax), Side("statsmodels", with_statsmodels)],
    workloads=[
        Workload("108 quarters, float64", {"rows": 108, "season": 4, "calls": 300}),
        Workload("108 quarters, float32", {"rows": 108, "season": 4, "calls": 300}, float64=False),
        Workload("10,000 quarters, float64", {"rows": 10_000, "season": 4, "calls": 10}),
        Workload("192 months, float64", {"rows": 192, "season": 12, "calls": 100}),
        Workload(
            "gradient, 100,000 quarters, float64",
            {"rows": 100_000, "season": 4, "calls": 1, "gradient": True},
        ),
    ],
    rounds=3,
    # Neither side has Monte Carlo error. This is the rounding of float32.
    allowance=dict.fromkeys(ANSWERS, 2e-5),
)
