import jax
import numpy as np
import pytest

import ssm_jax as ssm
from benchmarks.cases import niamey as benchmark
from ssm_jax import dist
from tests import niamey


def test_the_seasonal_basis_matches_scipy():
    t = np.linspace(0, 2, 50)
    season = jax.jit(jax.vmap(niamey.periodic_splines))(t) @ np.array(niamey.SEASON)
    np.testing.assert_allclose(370.63 * (1 + np.exp(season)), benchmark.transmission(t))


@pytest.mark.validate
def test_log_likelihood_agrees_with_exact_samplers(float32):
    model, data, runs = niamey.model(), niamey.data(), 3
    settings = {"num_particles": niamey.PARTICLES, "ess_threshold": 1, "store": "likelihood"}
    found = [
        ssm.particle_filter(model, data, key=k, **settings).log_likelihood for k in range(runs)
    ]
    error = niamey.RUN_SD * np.sqrt(1 / runs + 1 / niamey.RUNS)
    assert abs(np.mean(found) - niamey.LOG_LIKELIHOOD) < 4 * error


def forecast_by_numpy(state, beta, rng, first_week, weeks, population, birth_rate):
    """Weekly cases with exact samplers; with no generator, the expected flows."""
    (s, e, i), dt, cases = state, benchmark.DT, np.zeros((weeks, len(beta)))
    binomial, poisson = (rng.binomial, rng.poisson) if rng else (np.multiply, lambda m, _: m)
    for step in range(7 * weeks):
        season = benchmark.transmission(first_week / 52 + step * dt) / benchmark.BETA
        noise = rng.gamma(dt / 0.08867**2, 0.08867**2, len(beta)) if rng else dt
        infected = binomial(s, -np.expm1(-beta * season * i / population * noise))
        ill, recovered = binomial(e, -np.expm1(-365 / 8 * dt)), binomial(i, -np.expm1(-73 * dt))
        s = s - infected + poisson(0.3 * birth_rate * population * dt, len(beta))
        e, i = e + infected - ill, i + ill - recovered + poisson(23.277 * dt, len(beta))
        cases[step // 7] += recovered
    return cases


@pytest.mark.validate
def test_a_measles_forecast_is_partitioned():
    rows, weeks, count, rng = 60, 4, 4000, np.random.default_rng(0)
    model, data = niamey.model(beta=ssm.param(dist.LogNormal(5.9, 0.1))), niamey.data(rows)
    last = ssm.particle_filter(
        model, data, params={"beta": 370.63}, num_particles=count, key=0
    ).state
    kept = rng.choice(count, count, p=np.asarray(last.weights / last.total))
    state = {name: np.asarray(leaf)[kept] for name, leaf in last.particles.items()}
    beta = 370.63 * rng.lognormal(0, 0.05, count)
    fit = ssm.Fit.from_draws(model, data, params={"beta": beta}, final_state=state)
    inputs = {"population": 650_000.0, "birth_rate": 0.054}
    parts = ssm.partition(
        fit, horizon=weeks, inputs=inputs, quantity=lambda x: x["cases"], draws=8000, key=1
    )

    def cases(state, beta, rng=None):
        return forecast_by_numpy(state, beta, rng, rows - 1, weeks, **inputs)

    counts = np.array([state[name] for name in "SEI"])
    mean_state, mean_beta = counts.mean(1, keepdims=True), np.full(count, beta.mean())
    np.testing.assert_allclose(parts.terms["initial"], cases(counts, mean_beta).var(1), rtol=1e-3)
    np.testing.assert_allclose(parts.terms["parameter"], cases(mean_state, beta).var(1), rtol=1e-3)
    for found, start, rates in [
        (parts.terms["process"], mean_state.round(), mean_beta),
        (parts.total, counts, beta),
    ]:
        draws = cases(start.astype(int), rates, rng)
        squares = (draws - draws.mean(1, keepdims=True)) ** 2
        error = squares.std(1) * np.sqrt(1 / count + 1 / 8000)
        assert (abs(found - squares.mean(1)) < 4 * error).all()
