"""The posterior of a factor model of 20 parameters, against NumPyro on a Kalman likelihood."""

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, answers

ROWS, COLUMNS, FACTORS = 120, 5, 3


def _outcome(params: dict, columns: int, factors: int) -> Outcome:
    """Each draw is taken to the image with a positive diagonal, since NUTS stays in one."""
    params, (row, factor) = dict(params), np.tril_indices(columns, 0, factors)
    signs = np.sign(np.asarray(params["loadings"])[..., row == factor])
    params["loadings"] = params["loadings"] * signs[..., factor]
    draws = {
        f"{name}[{n}]": np.asarray(values[..., n], float)
        for name, values in params.items()
        for n in range(values.shape[-1])
    }
    return Outcome(min(map(answers.effective_draws, draws.values())), draws=draws)


def with_ssm_jax(rows: int = ROWS, columns: int = COLUMNS, factors: int = FACTORS) -> Run:
    import ssm_jax as ssm
    from benchmarks.reference_models import factor_model

    model, data = factor_model.by_hand(factor_model.simulated(rows, columns, factors), factors)
    return lambda seed: _outcome(
        ssm.fit(model, data, progress=False, key=seed).params, columns, factors
    )


def with_numpyro(by_matrices: bool, draws: int) -> Run:
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as nd
    from numpyro.infer import MCMC, NUTS, init_to_value

    from benchmarks.reference_models import factor_model

    y, lower = factor_model.simulated(ROWS, COLUMNS, FACTORS), np.tril_indices(COLUMNS, 0, FACTORS)

    def model() -> None:
        phi = numpyro.sample("phi", nd.Uniform(-np.ones(FACTORS), 1.0))
        free = numpyro.sample("loadings", nd.Normal(np.zeros(len(lower[0])), 1.0))
        sd = numpyro.sample("sd", nd.LogNormal(np.full(COLUMNS, -0.7), 0.5))
        loadings = jnp.zeros((COLUMNS, FACTORS)).at[lower].set(free)

        def one_value(carry: tuple, own: tuple) -> tuple:
            (mean, covariance, total), (value, is_seen, loading, sd) = carry, own
            cross, error = (covariance * loading).sum(axis=1), value - (loading * mean).sum()
            variance = (loading * cross).sum() + sd**2
            gain = is_seen * cross / variance
            total -= is_seen * (jnp.log(variance) + error**2 / variance) / 2
            return (mean + gain * error, covariance - jnp.outer(gain, cross), total), None

        def all_values(carry: tuple, values: jax.Array, is_seen: jax.Array) -> tuple:
            (mean, covariance, total), matrix = carry, is_seen[:, None] * loadings
            errors = jnp.diag(jnp.where(is_seen, sd**2, 1.0))
            root = jnp.linalg.cholesky(matrix @ covariance @ matrix.T + errors)
            both = jnp.column_stack([values - matrix @ mean, matrix @ covariance])
            white = jax.scipy.linalg.solve_triangular(root, both, lower=True)
            scores, cross = white[:, 0], white[:, 1:]
            total -= jnp.log(jnp.diag(root)).sum() + scores @ scores / 2
            return mean + scores @ cross, covariance - cross.T @ cross, total

        def one_row(carry: tuple, own: tuple) -> tuple:
            if by_matrices:
                mean, covariance, total = all_values(carry, *own)
            else:
                mean, covariance, total = jax.lax.scan(one_value, carry, (*own, loadings, sd))[0]
            return (phi * mean, jnp.outer(phi, phi) * covariance + jnp.eye(FACTORS), total), None

        first = jnp.zeros(FACTORS), 4 * jnp.eye(FACTORS), jnp.zeros(())
        table = np.nan_to_num(y), 1.0 * np.isfinite(y)
        numpyro.factor("y", jax.lax.scan(one_row, first, table)[0][2])

    start = {"phi": np.full(FACTORS, 0.7), "sd": np.full(COLUMNS, 0.5)}
    start["loadings"] = 0.8 * np.equal(*lower)
    kernel = NUTS(model, dense_mass=True, init_strategy=init_to_value(values=start))

    @jax.jit
    def fit(seed: int) -> dict:
        mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(seed))
        return mcmc.get_samples(group_by_chain=True)

    return lambda seed: _outcome(fit(seed), COLUMNS, FACTORS)


CASE = Case(
    title="Factor model, posterior",
    method="""The lowest effective sample size among 20 parameters, over the time of a whole fit of
        five series on three autoregressive factors, with 120 rows and 5% of the cells blank. The
        loadings' signs are free. Every side runs one process on each core. ssm_jax is `ssm.fit` on
        its defaults, which visits all eight mirror images, and draws the paths and the evidence
        too. NumPyro runs NUTS with a dense metric, from a good start in one image, and is compiled
        whole. Its Kalman filter is either tuned for this model, with scalar updates and a diagonal
        step, for 500 and 4,000 iterations; or updates by a Cholesky factor, for 500 and 1,000.""",
    unit="effective draws",
    sides=[
        Side("ssm_jax", with_ssm_jax, per_core=True),
        *(
            Side(f"NumPyro, {label}", with_numpyro, settings=settings, per_core=True)
            for label, settings in [
                ("tuned filter", {"by_matrices": False, "draws": 4000}),
                ("usual filter", {"by_matrices": True, "draws": 1000}),
            ]
        ),
    ],
    workloads=[Workload("float64")],
)
