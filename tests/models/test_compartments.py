import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core import laws
from ssm_jax.core.traits import traits
from ssm_jax.models.compartments import SEIR, SIR, Compartments, Flow
from ssm_jax.numerics.compile import jit
from tests.outside import shared_table

DRAWS = 20_000


def row(t=1.0, dt=1.0, **inputs):
    return ssm.Row(np.float64(t), np.float64(dt), inputs, {})


@jit
def draw_steps(process, u, count=DRAWS):
    """Independent draws of one step from the initial state."""

    def one(key):
        x = laws.sample(process.initial(u), jax.random.fold_in(key, 0))
        return laws.sample(process.step(x, u), key)

    return jax.vmap(one)(jax.random.split(jax.random.key(0), count))


@jit
def expected_step(process, u):
    return laws.noise_free(process.step(laws.noise_free(process.initial(u)), u))


def assert_mean(draws, expected):
    draws = np.asarray(draws, float)
    assert (abs(draws.mean(0) - expected) < 4 * stats.sem(draws)).all(), (draws.mean(0), expected)


def exact_log_likelihood(cases, size, beta, gamma, substeps):
    """The forward algorithm over every state of a small SIR, seen as Poisson(infections)."""
    weights = {(size - 1, 1, 0): 1.0}
    for y in cases:
        old, weights = weights, collections.Counter()
        for (s, i, _), weight in old.items():
            weights[s, i, 0] += weight
        for _ in range(substeps):
            old, weights = weights, collections.Counter()
            for (s, i, tally), weight in old.items():
                infect = stats.binom.pmf(range(s + 1), s, -np.expm1(-beta * i / size / substeps))
                recover = stats.binom.pmf(range(i + 1), i, -np.expm1(-gamma / substeps))
                for a, b in itertools.product(range(s + 1), range(i + 1)):
                    weights[s - a, i + a - b, tally + a] += weight * infect[a] * recover[b]
        if not np.isnan(y):
            weights = {x: weight * stats.poisson.pmf(y, x[2]) for x, weight in weights.items()}
    return np.log(sum(weights.values()))


def test_likelihood_with_a_week_blank_or_absent():
    process = SIR(1.8, 0.5, population=8, substeps=2, lead_in=True)
    model = ssm.Model(process, {"cases": models.Poisson(of="infections")})
    weeks, cases = np.arange(1, 6), np.array([1, 2, np.nan, 1, 0])
    blank = ssm.Data({"week": weeks, "cases": cases}, "week")
    absent = ssm.Data({"week": weeks[weeks != 3], "cases": cases[weeks != 3]}, "week")

    def estimate(data, key):
        return float(ssm.particle_filter(model, data, num_particles=5000, key=key).log_likelihood)

    assert estimate(absent, 0) == estimate(blank, 0)
    ratios = np.exp([estimate(absent, key) for key in range(30)])
    assert_mean(ratios / np.exp(exact_log_likelihood(cases, 8, 1.8, 0.5, 2)), 1)


class Ward(Compartments):
    """Linear flows in two groups, so that moments are known."""

    noise: ssm.Scalar

    def initial_counts(self, u):
        return {"A": np.array([40, 1000]), "B": np.zeros(2), "C": dist.Poisson(30.0)}

    def flows(self, x, u):
        return [
            Flow("A", "B", jnp.array([0.3, 0.1]), tally="left"),
            Flow("C", None, 0.4, noise=self.noise),
            Flow("A", None, 0.2, tally="left"),
            Flow(None, "B", u["arrivals"], tally="arrived"),
        ]


@pytest.mark.parametrize("noise", [0.0, 0.9])
def test_moments_of_competing_noisy_and_arriving_flows(noise):
    x = draw_steps(Ward(noise, substeps=3), row(dt=2.0, arrivals=np.array([1.5, 20.0])))
    x = jax.tree.map(np.asarray, x)
    start, rates = np.array([40, 1000]), np.array([0.5, 0.3])
    leaving = -np.expm1(-2 * rates)
    assert (x["A"] + x["left"] == start).all()
    assert_mean(x["left"], start * leaving)
    assert_mean((x["left"] - start * leaving) ** 2, start * leaving * (1 - leaving))
    assert_mean(x["B"] - x["arrived"], start * leaving * [0.3, 0.1] / rates)
    assert_mean((x["arrived"] - [3, 40]) ** 2, [3, 40])

    def surviving(rate):
        """The Laplace transform of the gamma process."""
        return (1 + rate * noise**2) ** (-2 / noise**2) if noise else np.exp(-2 * rate)

    assert_mean(x["C"], 30 * surviving(0.4))
    assert_mean(x["C"] * (x["C"] - 1), 900 * surviving(0.8))


SEASONAL = dict(
    population=5000, exposed=20, infected=10, recovered=970, amplitude=0.4, period=12, peak=2,
    birth_rate=0.03, death_rate=0.02, imports=1.5, noise=0.3,
)  # fmt: skip


def seasonal_rates(t, x):
    """The rates out of S, E, I and R other than death."""
    beta = 2.5 * (1 + 0.4 * np.cos(2 * np.pi * (t - 2) / 12))
    return np.array([beta * (x[2] + 1.5) / x.sum(), 0.8, 0.6, 0])


def test_process_error_off_follows_the_expected_flows():
    found = expected_step(SEIR(2.5, 0.8, 0.6, substeps=6, **SEASONAL), row(t=4.0, dt=3.0))
    x, onsets = np.array([4000.0, 20, 10, 970]), 0
    for t in np.arange(1, 4, 0.5):
        rates = seasonal_rates(t, x)
        leaving = x * -np.expm1(-(rates + 0.02) * 0.5)
        onward = leaving * rates / (rates + 0.02)
        x, onsets = x - leaving + [0.03 * x.sum() * 0.5, *onward[:3]], onsets + onward[1]
    np.testing.assert_allclose([found[name] for name in [*"SEIR", "onsets"]], [*x, onsets])


def test_the_ode_matches_scipy_and_its_tallies_skip_an_absent_row():
    process = SEIR(ssm.param(dist.Gamma(2, 1)), 0.8, 0.6, **SEASONAL)
    model = ssm.Model(process.ode(rtol=1e-8), {"y": models.Poisson(of="onsets")})
    assert model.space.names == ("transmission_rate",)
    data = ssm.Data({"t": [1, 2, 4], "y": [np.nan, 20, 60]}, "t")
    params = {"transmission_rate": 2.5}
    found = ssm.particle_filter(model, data, params=params, num_particles=1, key=0).mean

    def slope(t, y):
        x = y[:4]
        onward = x * seasonal_rates(t, x)
        return [*(np.array([0.03 * x.sum(), *onward[:3]]) - onward - 0.02 * x), onward[1]]

    y = integrate.solve_ivp(slope, (1, 4), [4000, 20, 10, 970, 0], t_eval=range(1, 5), rtol=1e-10).y
    np.testing.assert_allclose([found[name] for name in "SEIR"], y[:4], rtol=1e-5)
    np.testing.assert_allclose(found["onsets"], np.diff(y[4], prepend=0), rtol=1e-5)


def test_one_of_thirty_million_is_not_lost(float32):
    process = SIR(1.0, 0.5, population=30_000_000, substeps=4)
    x = jax.tree.map(lambda leaf: np.asarray(leaf, float), draw_steps(process, row(), 500))
    assert set(x["infections"]) >= {0, 1, 2, 3}
    assert (x["S"] + x["rounding"]["S"] == 29_999_999 - x["infections"]).all()
    assert (x["I"] + x["R"] == 1 + x["infections"]).all()
    assert "rounding" not in process.quantity(x)


def test_each_particle_has_its_own_rates_and_fails_alone(float32):
    def one(rate, key):
        process = SIR(rate, 0.3, population=1000, infected=50, substeps=2)
        start = {**laws.noise_free(process.initial(row())), "S": 949.6, "I": 50.4}
        law = process.step(start, row())
        return laws.sample(law, key), laws.noise_free(law)

    rates = np.array([0, 2, 2.2, 1e9, np.inf, -1])
    drawn, expected = jax.jit(jax.vmap(one, (0, None)))(rates, jax.random.key(0))
    for x in jax.tree.map(np.asarray, (drawn, expected)):
        assert x["infections"][0] == 0 and x["S"][3] == pytest.approx(0, abs=1e-4)
        assert (np.diff(x["infections"][:4]) > 0).all()
        np.testing.assert_allclose((x["S"] + x["I"] + x["R"])[:4], 1000, rtol=1e-6)
        assert np.isnan([x[name][4:] for name in ("S", "I", "infections")]).all()


def test_expected_flows_have_a_gradient():
    def remaining(rate):
        return expected_step(SIR(0.0, rate, population=100, infected=40), row(dt=2.0))["I"]

    assert jax.jit(jax.grad(remaining))(0.3) == pytest.approx(-80 * np.exp(-0.6))


@pytest.mark.parametrize(
    ("counts", "flows", "message"),
    [
        ({"S": 9, "I": 1}, [Flow("S", "i", 1.0)], "compartment 'i'.*Did you mean 'I'"),
        ({"S": 9}, [Flow("S", "S", 1.0)], "goes nowhere"),
        ({"S": 9}, [Flow("S", None, 1.0, tally="S")], "name is taken"),
        ({"S": 9}, [Flow("S", None, np.ones(2))], r"rate of shape \(2,\)"),
        ({"S": [9, 9], "I": 1}, [Flow("S", "I", 1.0)], "joins shapes"),
        ({"S": 9}, Flow("S", None, 1.0), "list of Flow"),
        ([9, 1], [], "counts by name"),
        ({"S": -9}, [Flow("S", None, 1.0)], "'S' at -9"),
    ],
)
def test_a_malformed_declaration_is_refused(counts, flows, message):
    class Declared(Compartments):
        def initial_counts(self, u):
            return counts

        def flows(self, x, u):
            return flows

    model = ssm.Model(Declared(), {"y": models.Poisson(of="S")})
    with pytest.raises(ssm.ModelError, match=message):
        ssm.particle_filter(model, ssm.Data.from_arrays({"y": [1.0, 2.0]}), key=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"infected": 11}, "11.0 who are not susceptible"),
        ({"death_rate": -1}, "death_rate=-1"),
        ({"amplitude": 0.5}, "both amplitude and period"),
        ({"amplitude": 1.5, "period": 52}, "from 0 to 1"),
        ({"noise": dist.HalfNormal(1.0)}, "wrap its prior"),
        ({"substeps": 0}, "substeps"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SEIR(1, 1, 1, population=10, **options)


def test_a_population_column_is_read_at_row_one_only():
    model = ssm.Model(SIR(1, 1, population="size"), {"y": models.Poisson(of="I")})
    found = traits(model)
    assert found.initial_reads.now == {"size"} and not found.step_reads.now
    assert not found.has_density and not found.smooth and not found.needs_key


@pytest.mark.validate
def test_boarding_school_flu_agrees_with_a_numpy_filter():
    table = shared_table("data/boarding_school_flu.csv")
    process = SIR(2.0, 0.5, population=763, substeps=12)
    model = ssm.Model(process, {"in_bed": models.NegativeBinomial(20.0, of="I")})
    data, rng = ssm.Data(table, time="day"), np.random.default_rng(0)

    def by_numpy():
        s, i, total = np.full(5000, 762), np.full(5000, 1), 0.0
        for day, y in enumerate(table["in_bed"]):
            for _ in range(12 if day else 0):
                infected = rng.binomial(s, -np.expm1(-2.0 * i / 763 / 12))
                s, i = s - infected, i + infected - rng.binomial(i, -np.expm1(-0.5 / 12))
            weights = stats.nbinom.pmf(y, 20, 20 / (20 + i))
            kept = rng.choice(5000, 5000, p=weights / weights.sum())
            s, i, total = s[kept], i[kept], total + np.log(weights.mean())
        return total

    theirs = np.array([by_numpy() for _ in range(20)])
    runs = [ssm.particle_filter(model, data, num_particles=5000, key=key) for key in range(20)]
    ours = np.array([run.log_likelihood for run in runs])
    assert stats.ttest_ind(np.exp(ours - theirs[0]), np.exp(theirs - theirs[0])).pvalue > 1e-4
