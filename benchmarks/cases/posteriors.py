"""Effective draws a second on three published posteriors."""

import importlib
from pathlib import Path

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.reference_models import deer

MODELS = ["bison", "wildebeest", *(["deer"] if deer.FILE.exists() else [])]


def written(name: str):
    return importlib.import_module(f"benchmarks.reference_models.{name}")


def fit_by_ssm_jax(module, table, **options):
    import ssm_jax as ssm

    model, data = module.for_ssm_jax(table)
    return lambda seed: ssm.fit(model, data, progress=False, key=seed, **options).params


def fit_by_jags(module, table, draws):
    from benchmarks import jags

    given = (module.JAGS, *module.for_jags(table), module.NAMES)
    return lambda seed: jags.sample(*given, warmup=2000, draws=draws, thin=10, seed=seed)


def fit_by_stan(module, table, folder=None, **settings):
    from benchmarks import stan

    executable = stan.compiled(module.STAN, Path(folder)) if folder else stan.compiled(module.STAN)
    given = (executable, *module.for_stan(table), module.NAMES)
    return lambda seed: stan.sample(*given, **settings, seed=seed)


def fit_by_numpyro(module, table, draws, dense):
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_value

    model, start = module.for_numpyro(table)
    kernel = NUTS(model, dense_mass=dense, init_strategy=init_to_value(values=start))

    @jax.jit
    def fit(seed):
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(seed))
        return {name: mcmc.get_samples(group_by_chain=True)[name] for name in module.NAMES}

    return fit


FITTERS = {
    "ssm_jax": fit_by_ssm_jax,
    "jags": fit_by_jags,
    "numpyro": fit_by_numpyro,
    "stan": fit_by_stan,
}


def with_library(library: str, name: str, **settings) -> Run:
    module = written(name)
    fit = FITTERS[library](module, module.table(), **settings)
    return lambda seed: Outcome(draws=fit(seed))


def _side(label: str, library: str, peer=None, **settings) -> Side:
    settings = {"library": library, **settings}
    return Side(label, with_library, peer, settings, per_core=True, compiles=peer is None)


CASE = Case(
    title="Posteriors",
    method="""The lowest effective sample size among the parameters, over the time of a whole fit in
        float64, warm-up included. Every side runs one process on each core. ssm_jax is `ssm.fit` on
        its defaults, which start from the prior and include diagnostics. The peers are handed a
        good start. JAGS runs 2,000 iterations to adapt and 50,000 more, thinned by 10. NumPyro and
        Stan run NUTS for 1,000 and 5,000 on a density vectorised over time, with either metric.
        NumPyro's run is compiled whole, and Stan's program is compiled beforehand.""",
    unit="effective draws",
    rounds=3,
    sides=[
        _side("ssm_jax", "ssm_jax"),
        _side("JAGS", "jags", peers.JAGS, draws=50_000),
        _side("NumPyro, dense", "numpyro", draws=5000, dense=True),
        _side("NumPyro, diagonal", "numpyro", draws=5000, dense=False),
        _side("Stan, dense", "stan", peers.STAN, draws=5000, dense=True),
        _side("Stan, diagonal", "stan", peers.STAN, draws=5000, dense=False),
    ],
    workloads=[Workload(name, {"name": name}) for name in MODELS],
)
