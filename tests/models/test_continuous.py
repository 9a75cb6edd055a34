import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core.traits import traits
from tests.models.helpers import assert_mean, moved, noise_free, row, step_draws


class Decay(models.ODE):
    rate: ssm.Scalar

    def initial(self, u):
        return 1.0

    def vector_field(self, x, u):
        return -self.rate * x


class Forced(models.ODE):
    def initial(self, u):
        return {"prey": 30.0, "predator": 4.0}

    def vector_field(self, x, u):
        growth = u["food"] + 0.2 * jnp.sin(u.t - 1900)
        return {
            "prey": (growth - 0.03 * x["predator"]) * x["prey"],
            "predator": (0.02 * x["prey"] - 0.8) * x["predator"],
        }


def test_irregular_times_and_interpolated_inputs_against_scipy(precision):
    t, food = np.array([0.0, 0.375, 2.0, 2.125, 7.75]), np.array([0.5, 0.9, 0.2, 0.6, 0.4])
    data = ssm.Data({"t": 1900 + t, "food": food, "y": np.full(5, np.nan)}, time="t")
    model = ssm.Model(Forced(), {"y": models.Poisson(of="prey")})
    mean = ssm.particle_filter(model, data, num_particles=2, key=0).mean

    def rates(time, x):
        growth = np.interp(time, t, food) + 0.2 * np.sin(time)
        return (growth - 0.03 * x[1]) * x[0], (0.02 * x[0] - 0.8) * x[1]

    expected = integrate.solve_ivp(rates, t[[0, -1]], [30, 4], t_eval=t, rtol=1e-10, atol=1e-10).y
    np.testing.assert_allclose([mean["prey"], mean["predator"]], expected, rtol=2e-4)


def test_constant_inputs_are_those_of_the_arriving_row():
    class Filling(Decay):
        def vector_field(self, x, u):
            return u["flow"]

    process = Filling(0.0, interpolation="constant", substeps=1, solver=diffrax.Euler())
    assert noise_free(process, np.float64(1), row(dt=2.5, flow=4)) == pytest.approx(11)


@pytest.mark.parametrize("options", [{}, {"substeps": 5}], ids=["adaptive", "equal steps"])
def test_reverse_mode_over_forward_mode(options):
    def slope(rate):
        return jax.jacfwd(lambda x: Decay(rate, **options).solve(x, row(dt=2)))(3.0)

    got = jax.jit(jax.value_and_grad(slope))(0.7)
    np.testing.assert_allclose(got, np.exp(-1.4) * np.array([1, -2]), rtol=1e-4)


def test_a_stiff_particle_fails_alone_and_is_counted():
    class Mixed(models.ODE):
        stiffest: ssm.Scalar

        def initial(self, u):
            return {"x": 1.0, "rank": dist.Uniform(0.0, 1.0)}

        def vector_field(self, x, u):
            return {
                "x": -jnp.where(x["rank"] > self.stiffest, 1e7, x["rank"]) * x["x"],
                "rank": 0.0,
            }

    def run(stiffest):
        model = ssm.Model(
            Mixed(stiffest, solver=diffrax.Tsit5(), max_steps=500),
            {"y": models.Normal(1.0, of="x")},
        )
        data = ssm.Data.from_arrays({"y": [np.nan, 0.5]})
        return ssm.particle_filter(model, data, num_particles=100, store="particles", key=0)

    calm = run(1.0)
    rank = np.asarray(calm.particles["rank"][0])
    with pytest.warns(ssm.ReliabilityWarning, match="solver of Mixed fails .* Raise max_steps"):
        mixed, others = run(float(np.sort(rank)[-2:].mean())), rank < rank.max()
    assert list(mixed.num_impossible) == [0, 1]
    after = np.asarray(mixed.particles["x"][1])
    np.testing.assert_array_equal(after[others], np.asarray(calm.particles["x"][1])[others])
    expected = np.log(stats.norm(np.exp(-rank[others])).pdf(0.5).sum() / 100)
    assert mixed.log_likelihood == pytest.approx(expected, rel=1e-5)


@pytest.mark.validate
def test_the_stiff_solver_and_its_gradient():
    class Chain(Decay):
        def vector_field(self, x, u):
            return [-1e6 * x[0] + x[1], 1e6 * x[0] - (1 + self.rate) * x[1]]

    def end(rate):
        return Chain(rate, solver="stiff").solve(jnp.array([1.0, 0.0]), row())[1]

    def exact(rate):
        return linalg.expm(np.array([[-1e6, 1], [1e6, -1 - rate]]))[1, 0]

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(end)))(np.array([0.5, np.nan, -1e9]))
    assert value[0] == pytest.approx(exact(0.5), rel=1e-4)
    assert slope[0] == pytest.approx((exact(0.501) - exact(0.499)) / 0.002, rel=1e-3)
    assert np.isnan(value[1:]).all()


def test_the_stiff_solver_has_order_three_when_time_matters():
    class Pulled(Decay):
        def vector_field(self, x, u):
            return jnp.sin(3 * u.t) - x**2

    exact = integrate.solve_ivp(lambda t, x: np.sin(3 * t) - x**2, (0, 1), [1], rtol=1e-12, atol=0)
    coarse, fine = (
        noise_free(Pulled(0.0, solver="stiff", substeps=n), np.float64(1), row()) - exact.y[0, -1]
        for n in (100, 200)
    )
    assert round(float(np.log2(coarse / fine)), 1) == 3


def test_process_error_at_the_rows_has_a_density():
    class Shaken(Decay):
        def step(self, x, u):
            return dist.LogNormal(jnp.log(self.solve(x, u)), 0.1)

    found = traits(ssm.Model(Shaken(0.5), {"y": ssm.Exact()}))
    assert found.has_density and found.smooth and not found.has_fixed_part


class Geometric(models.SDE):
    rate: ssm.Scalar = 0.3

    def initial(self, u):
        return 1.0

    def drift(self, x, u):
        return self.rate * x

    def diffusion(self, x, u):
        return 0.4 * x


@pytest.mark.parametrize(
    ("solver", "drift"), [(diffrax.ItoMilstein(), 0.3 - 0.08), (diffrax.Heun(), 0.3)]
)
def test_an_sde_follows_its_exact_path(solver, drift):
    noise = np.random.default_rng(0).normal(size=2000)
    got = moved(Geometric(substeps=2000, solver=solver), np.float64(1), row(dt=2), noise)
    # Both methods have strong order 1, so the error is of the size of one step.
    assert got == pytest.approx(np.exp(2 * drift + 0.4 * noise.sum() * 1e-3**0.5), rel=1e-3)


def test_correlated_diffusion_has_the_right_moments():
    loading = np.array([[1.0, 0.0, 0.5], [0.6, 0.3, 0.0]])

    class Drifting(Geometric):
        def drift(self, x, u):
            return jnp.array([1.0, -2.0])

        def diffusion(self, x, u):
            return jnp.asarray(loading)

    errors = np.asarray(step_draws(Drifting(), np.zeros(2), row(dt=3), 20_000)) - [3, -6]
    assert_mean(errors, 0)
    assert_mean(errors[:, :, None] * errors[:, None, :], 3 * loading @ loading.T)
    np.testing.assert_allclose(noise_free(Drifting(), np.zeros(2), row(dt=3)), [3, -6])


@pytest.mark.parametrize("options", [{}, {"substeps": 20}], ids=["adaptive", "equal steps"])
def test_a_long_gradient_keeps_no_record_of_its_substeps(options):
    def total(rate, x):
        def step(x, _):
            return jax.vmap(lambda x: Decay(rate, **options).solve(x, row()))(x), None

        return jax.lax.scan(step, x, length=600)[0].sum()

    program = jax.jit(jax.grad(total)).lower(0.01, np.ones(1000))
    assert "callback" not in program.as_text()
    one_number_a_row = 600 * 1000 * 8
    assert program.compile().memory_analysis().temp_size_in_bytes < 4 * one_number_a_row


@pytest.mark.validate
def test_a_neural_vector_field_has_the_gradient_of_finite_differences():
    class Learned(models.ODE):
        net: eqx.nn.MLP

        def initial(self, u):
            return jnp.ones(1)

        def vector_field(self, x, u):
            return self.net(x)

    net = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))

    @jax.jit
    @jax.value_and_grad
    def end(scale):
        scaled = jax.tree.map(lambda leaf: leaf * scale if eqx.is_array(leaf) else leaf, net)
        return Learned(scaled, substeps=2, solver=diffrax.Heun()).solve(jnp.ones(1), row())[0]

    np.testing.assert_allclose(end(1.0)[1], (end(1.0001)[0] - end(0.9999)[0]) / 2e-4, rtol=1e-6)


def test_slips_are_refused():
    class Lopsided(Decay):
        def vector_field(self, x, u):
            return jnp.ones(3)

    with pytest.raises(ssm.ModelError, match=r"vector_field must be shaped like the state, \(\)"):
        traits(ssm.Model(Lopsided(1.0), {"y": models.Poisson()}))
    with pytest.raises(ssm.ModelError, match="Diffrax solver"):
        Decay(1.0, solver="lsoda")
    with pytest.raises(ValueError, match="substeps"):
        Geometric(substeps=0)


@pytest.mark.validate
def test_diffrax_is_not_imported_until_needed():
    code = "import sys, ssm_jax.models; sys.exit('diffrax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
