"""A solver that runs out of steps, or a number that overflows, takes no mass from a result."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.models.differential import continuous
from tests import cases
from tests.samplers.importance.grids import assert_probability

QUIET = {"progress": False, "key": 0}


class Spring(models.ODE):
    omega: ssm.Scalar

    def initial(self, u):
        return jnp.array([1.0, 0.0])

    def vector_field(self, x, u):
        return self.omega * jnp.array([x[1], -x[0]])


class Robertson(models.ODE):
    def initial(self, u):
        return jnp.array([1.0, 0.0, 0.0])

    def vector_field(self, x, u):
        a, b, c = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return jnp.array([b - a, a - b - c, c])


def test_a_stiff_equation_is_solved_within_the_usual_steps():
    data = ssm.Data({"t": [0, 40]}, "t", step=40)
    found = ssm.simulate(ssm.Model(Robertson(max_steps=999), {}), data, key=0).states[-1]
    # By SciPy's Radau, at a tolerance of 1e-10.
    np.testing.assert_allclose(found, [0.71582707, 9.1855348e-06, 0.28416375], rtol=2e-4)


def test_a_long_gap_gets_more_steps_unless_the_user_set_a_limit():
    t = np.array([0.0, 0.3, 1500.0])
    data = ssm.Data({"t": t, "y": np.cos(t)}, "t")

    def filtered(**options):
        model = ssm.Model(Spring(1.0, **options), {"y": models.Normal(0.1, of=0)})
        return ssm.particle_filter(model, data, num_particles=2, key=0).log_likelihood

    assert filtered() == pytest.approx(3 * stats.norm.logpdf(0, 0, 0.1), abs=0.01)
    with pytest.warns(ssm.ReliabilityWarning, match="Spring fails on the way to t 1500.*max_steps"):
        assert filtered(max_steps=200) == -np.inf


class Saturating(ssm.Observation):
    """In float32 the chance is NaN past a logit of 88, though the data are then certain."""

    logit: ssm.Scalar

    def observe(self, x, u):
        odds = jnp.exp(self.logit)
        return dist.Normal(x + odds / (1 + odds), 1.0)


@pytest.mark.slow
def test_an_overflow_cuts_no_posterior_and_its_checkpoint_resumes(float32, tmp_path):
    model = ssm.Model(cases.AR1(), {"y": Saturating(ssm.param(dist.Uniform(20.0, 220.0)))})
    first, again = (
        ssm.fit(model, cases.series(y=[2, 1]), checkpoint=tmp_path, **QUIET) for _ in range(2)
    )
    assert_probability(first.params["logit"] > 120, 0.5, "logit")
    np.testing.assert_array_equal(first.params["logit"], again.params["logit"])
    np.testing.assert_array_equal(first.params["logit"], ssm.load(tmp_path).params["logit"])
    assert not ssm.forecast(first, horizon=1, stream="y", **QUIET).num_failed.any()


@pytest.mark.validate
def test_a_posterior_reaches_past_the_steps_of_a_first_try(monkeypatch):
    """The spring keeps its energy at any frequency, so the posterior is the prior."""
    monkeypatch.setattr(continuous, "_STEPS", 20)  # The real limit takes 50 times the work.
    energy = models.Normal(0.5, of=lambda x: jnp.sum(x**2))
    model = ssm.Model(Spring(ssm.param(dist.LogUniform(1.0, 40.0)), max_steps=20), {"y": energy})
    fit = ssm.fit(model, cases.series(y=[1, 1]), chains=4, draws=500, **QUIET)
    assert_probability(fit.params["omega"] > 16, np.log(2.5) / np.log(40), "omega")
    assert not ssm.posterior(model, fit.data, key=0).is_reliable
