"""PMMH, SMC^2 and IF2 with the twisted filter, against quadrature on skewed counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.filters.gaussian import path_proposal
from ssm_jax.filters.particle.conditional_smc import Conditional, ConditionalRows
from ssm_jax.filters.particle.conditional_twisted import in_two_parts
from ssm_jax.filters.particle.genealogy import trajectory_until
from ssm_jax.filters.particle_filter import rows_of
from tests import cases, oracles
from tests.filters.models import LAGGED_DATA, Lagged, Pair, Surveyed, lagged_by_statsmodels
from tests.fitting.methods.test_exact_posteriors import SERIES, exact, model_of
from tests.maximum_likelihood.models import positive, real
from tests.maximum_likelihood.test_particles import COUNTS, STARTS, assert_is_the_maximum
from tests.outside import assert_agrees, by_row, reference
from tests.storage.test_checkpoint import stopping

PMMH, SMC2 = ssm.PMMH(proposal="twisted"), ssm.SMC2(proposal="twisted")


@pytest.mark.validate
@pytest.mark.parametrize("method", [PMMH, SMC2], ids=["pmmh", "smc2"])
def test_the_posterior_is_quadratures(method):
    fit = ssm.fit(model_of("counts"), cases.series(y=SERIES["counts"]), method, key=0)
    table, log_evidence = exact("counts")
    assert_agrees(fit.params | by_row("x", fit.states), table)
    assert fit.settings["num_particles"] == 16
    if method is SMC2:
        assert abs(fit.log_evidence - log_evidence) < 4 * fit.log_evidence_se < 0.5


@pytest.mark.validate
@pytest.mark.parametrize("method", [PMMH, SMC2], ids=["pmmh", "smc2"])
def test_the_bison_under_vague_priors_agree_with_jags(method):
    fit = ssm.fit(*cases.bison()[:2], method, key=0)
    assert_agrees(fit.params | by_row("z", fit.states), reference("bison_jags.csv"))


@pytest.mark.validate
def test_smc2_has_the_kalman_evidence_for_a_state_with_a_lag():
    model = ssm.Model(
        Lagged(ssm.param(dist.Normal(0.5, 0.5))), {("a", "b"): Pair(), "c": Surveyed()}
    )
    fit, grid = ssm.fit(model, LAGGED_DATA, SMC2, key=0), np.linspace(-2, 3, 101)
    fits = np.exp([lagged_by_statsmodels(c).llf_obs.sum() for c in grid])
    exact = np.log(np.trapezoid(fits * stats.norm.pdf(grid, 0.5, 0.5), grid))
    assert abs(fit.log_evidence - exact) < 4 * fit.log_evidence_se < 0.2


@pytest.mark.validate
def test_a_twisted_fit_can_be_updated():
    y = SERIES["counts"]
    fit = ssm.fit(model_of("counts"), cases.series(y=y[:4]), SMC2, key=0)
    fit, (table, log_evidence) = fit.update(cases.series(y=y), key=1), exact("counts")
    assert_agrees(fit.params | by_row("x", fit.states), table)
    assert abs(fit.log_evidence - log_evidence) < 4 * fit.log_evidence_se < 0.5


@pytest.mark.validate
def test_conditioning_with_two_particles_is_exact_whatever_lies_beyond_the_horizon():
    y, chains = [0, 6, np.nan, 1, 9, 0, 50], 20_000
    model, rows = rows_of(ssm.Model(cases.AR1(), {"y": cases.Census()}), cases.series(y=y))

    # Exact draws given the first four rows, by rejection. A valid kernel leaves their law alone.
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(3_000_000, 4))
    states = signal.lfilter([1], [1, -0.7], [1, 0.3, 0.3, 0.3] + noise * [0.8, 0.5, 0.5, 0.5])
    fits = stats.poisson.pmf(y[:4], np.exp(states)) / stats.poisson.pmf(y[:4], y[:4])
    kept = rng.random(len(states)) < np.nanprod(fits, axis=1)
    states, noise = (np.pad(x[kept][:chains], [(0, 0), (0, 3)]) for x in (states, noise))

    def chain(key, held):
        poor = path_proposal.reference_at(model, jnp.full(7, 3.0))

        def sweep(held, inputs):
            key, horizon = inputs
            moves, guided_rows = in_two_parts(model, rows, poor, jnp.array(4), horizon)
            loop = ssm.filters.ParticleFilter(Conditional(moves), 2, 1)
            given = ConditionalRows(guided_rows, held, jnp.arange(7) < 4)
            found = trajectory_until(loop, key, given, horizon)
            return found.path, (found.path[0], found.increments)

        inputs = jax.random.split(key, 31), jnp.array([4] * 30 + [6])
        paths, increments = jax.lax.scan(sweep, held, inputs)[1]
        return paths[-2, :4], increments[-1, 4:].sum()

    keys = jax.random.split(jax.random.key(0), chains)
    paths, gains = jax.device_get(jax.jit(jax.vmap(chain))(keys, (states, noise[..., None])))
    assert np.mean(paths != states[:, :4]) > 0.8
    known, mean, sd = oracles.poisson(np.array(y[:4]))
    assert np.all(np.abs(paths.mean(axis=0) - mean) < 4 * stats.sem(paths))
    assert np.all(np.abs(paths.std(axis=0) / sd - 1) < 4 / np.sqrt(2 * chains))
    ratios = np.exp(gains - (oracles.poisson(np.array(y[:6]))[0] - known))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


@pytest.mark.validate
def test_if2_finds_quadratures_maximum():
    model = ssm.Model(cases.AR1(a=real(), sigma=positive()), {"y": cases.Census()})
    method = ssm.IF2(num_particles=500, proposal="twisted")
    data = cases.series(y=COUNTS)
    assert_is_the_maximum(ssm.mle(model, data, method, starts=STARTS, draws=10, key=0))


@pytest.mark.validate
@pytest.mark.parametrize("method", [PMMH, SMC2], ids=["pmmh", "smc2"])
def test_sites_of_unequal_length_have_quadratures_posterior(method):
    y = {"north": [0, 1, np.nan, 5, 2], "south": [7, 0, 3]}
    frame = pd.DataFrame([(s, t, k) for s in y for t, k in enumerate(y[s])], columns=[*"sty"])
    model = ssm.Model(cases.AR1(a=ssm.param(dist.Normal(0.3, 0.5))), {"y": cases.Census()})
    fit = ssm.fit(model, ssm.Data(frame, time="t", site="s"), method, key=0)

    def both(_, a):
        north, south = (oracles.poisson(each, a=a) for each in y.values())
        return north[0] + south[0], *south[1:]

    grid = {"a": np.linspace(-2.2, 2.8, 41)}
    table = oracles.posterior(both, y["south"], grid, lambda a: stats.norm.logpdf(a, 0.3, 0.5))[0]
    assert_agrees(fit.params | by_row("x", fit.states[:, :, 1, :3]), table)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
@pytest.mark.parametrize("method", [PMMH, SMC2], ids=["pmmh", "smc2"])
def test_a_twisted_fit_resumes_to_the_same_draws(method, tmp_path):
    def fit(**options):
        data = cases.series(y=SERIES["counts"])
        return ssm.fit(model_of("counts"), data, method, draws=100, key=0, **options)

    with stopping() as whole:
        unbroken, options = fit(), {"checkpoint": tmp_path / "work", "checkpoint_every": 0}
    with stopping(1, RuntimeError), pytest.raises(RuntimeError):
        fit(**options)
    with stopping() as rest:
        np.testing.assert_array_equal(fit(**options).states, unbroken.states)
    assert len(rest) == len(whole) - 1


@pytest.mark.parametrize(
    ("kind", "call"), [(ssm.PMMH, ssm.fit), (ssm.SMC2, ssm.fit), (ssm.IF2, ssm.mle)]
)
def test_a_discrete_model_and_an_unknown_proposal_are_refused(kind, call):
    sir = models.SIR(ssm.param(dist.LogNormal()), 0.5, population=763)
    model = ssm.Model(sir, {"y": models.Poisson(of="I")})
    with pytest.raises(ssm.ModelError, match='rules out proposal="twisted"'):
        call(model, cases.series(y=[1, 3]), kind(proposal="twisted"), key=0)
    with pytest.raises(ValueError, match="or None, not 'best'"):
        kind(proposal="best")
