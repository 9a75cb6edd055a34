"""The usual tests of data assimilation, beside DAPPER and the errors that it prints."""

import time
import warnings

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.reference_models import lorenz

ROWS, BURN_IN, SERIES = 1100, 100, 3
JITTERED = "Lorenz-63, 800 particles"
TUNED, DEFAULT, DAPPER = "ssm_jax", "ssm_jax, default tuning", "DAPPER"
EXCESS = "Error beyond the printed one, as a share of it"


def _outcome(name: str, label: str, rows: int, errors: list[float], seconds: float) -> Outcome:
    printed = lorenz.PARTICLES_ERROR if name == JITTERED else lorenz.ENSEMBLES[name].error
    values = {
        EXCESS: max(np.median(errors) / printed - 1, 0),
        f"Error ({label})": np.median(errors),
        f"Share of runs with twice the printed error ({label})": np.array(errors) > 2 * printed,
    }
    return Outcome(rows * len(errors), values, seconds=seconds)


def with_ssm_jax(name: str, label: str, rows: int = ROWS) -> Run:
    import ssm_jax as ssm

    if name == JITTERED:
        system, call, options = lorenz.LORENZ_63, ssm.particle_filter, {}
        options["num_particles"] = lorenz.PARTICLES
        tuning = {"ess_threshold": lorenz.ESS_THRESHOLD}
    else:
        system, members, inflation, half_width, _ = lorenz.ENSEMBLES[name]
        call, options = ssm.kalman_filter, {"method": "ensemble", "num_members": members}
        options["taper"] = half_width and lorenz.ring_taper(system.size, half_width)
        tuning = {"inflation": inflation}
    model, options = system.model(), options | (tuning if label == TUNED else {})
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def run(seed: int) -> Outcome:
        errors, seconds = [], 0.0
        for key in range(SERIES * seed, SERIES * (seed + 1)):
            truth, y = system.simulated(rows, key)
            data, start = ssm.Data.from_arrays({"y": y}), time.perf_counter()
            means = np.asarray(call(model, data, key=key, **options).filtered_mean)
            seconds += time.perf_counter() - start
            errors.append(lorenz.error(means, truth, BURN_IN))
        return _outcome(name, label, rows, errors, seconds)

    return run


def with_dapper(name: str) -> Run:
    import dapper
    from dapper import da_methods, mods
    from dapper.mods.Lorenz63 import sakov2012
    from dapper.mods.Lorenz96 import sakov2008
    from dapper.tools import progressbar

    progressbar.disable_progbar = progressbar.disable_user_interaction = True
    dapper.rc.comps.error_only = True
    if name == JITTERED:
        system = lorenz.LORENZ_63
        method = da_methods.PartFilt(N=lorenz.PARTICLES, reg=0.9, NER=lorenz.ESS_THRESHOLD)
    else:
        system, members, inflation, half_width, _ = lorenz.ENSEMBLES[name]
        options = {"N": members, "infl": inflation}
        if half_width:
            # Its radius is the half-width over 1.82.
            method = da_methods.LETKF(loc_rad=half_width / 1.82, rot=True, **options)
        elif members == system.size:
            method = da_methods.EnKF("PertObs", **options)
        else:
            method = da_methods.EnKF("Sqrt", rot=True, **options)
    twin = (sakov2012 if system is lorenz.LORENZ_63 else sakov2008).HMM.copy()
    twin.tseq.Ko, twin.X0 = ROWS - 1, mods.GaussRV(mu=system.start(), C=system.start_sd**2)

    def run(seed: int) -> Outcome:
        dapper.set_seed(seed)
        (truth, y), start = twin.simulate(), time.perf_counter()
        method.assimilate(twin, truth, y, liveplots=False, store_i=False)
        seconds = time.perf_counter() - start
        error = lorenz.error(method.stats.mu.a, truth[twin.tseq.kko], BURN_IN)
        return _outcome(name, DAPPER, ROWS, [error], seconds)

    return run


CASE = Case(
    title="Lorenz systems",
    method=f"""Ensemble and particle filters over {ROWS:,} observations, with the tuning that DAPPER
        publishes and with our defaults. The error is that of the filtered mean after the first
        {BURN_IN}, and ours is the median of {SERIES} series in each call. Each side runs a copy on
        every core, and DAPPER computes no statistic but the error. With 40 members it perturbs the
        observations, where we take a square root. Our jitter has its default size throughout.""",
    unit="rows",
    sides=[
        Side(TUNED, with_ssm_jax, None, {"label": TUNED}, per_core=True),
        Side(DEFAULT, with_ssm_jax, None, {"label": DEFAULT}, per_core=True, rival=False),
        Side(
            DAPPER, with_dapper, peers.DAPPER, per_core=True, compiles=False, env=peers.DAPPER_ENV
        ),
    ],
    workloads=[Workload(name, {"name": name}) for name in (*lorenz.ENSEMBLES, JITTERED)],
    rounds=1,
    allowance={EXCESS: 0.1},
)
