"""Explains the parameters of the ready-made models in plain words, for the report."""

from ssm_jax import models
from ssm_jax.core.model import Model

_READY_MADE = (
    models.Exponential,
    models.Gompertz,
    models.Ricker,
    models.BevertonHolt,
    models.ThetaLogistic,
    models.Trend,
)
_OF_GROWTH = {
    "a": "With b, sets the level to which the population returns.",
    "b": "Density dependence: below 0, a larger population grows more slowly.",
    "b2": "The same, for the population one step earlier.",
    "r": "The growth in log abundance in one step, when there is no crowding.",
    "K": "The level to which the population returns.",
    "theta": "Above 1, crowding tells only near K; below 1, it tells early.",
    "sigma": "The size of the chance change in one step; 0.1 is about 10%.",
    "sd_year": "The size of the chance change that all sites share in one step.",
    "rho": "The share of a chance change that is left one step later.",
    "sigma_slope": "How much the trend changes in one step.",
    "damping": "The share of the trend that is left one step later.",
    "seasonal": "The shape of the season, as cosines and sines.",
    "seasonal_noise": "Above 0, the trend is less steady at the height of the season.",
    "removal_weight": "How much of each removal comes out of what is counted.",
}
_OF_COUNTING = {
    "size": "The precision of counting: the larger, the nearer to Poisson error.",
    "sigma_obs": "The size of the error of measuring.",
    "catchability": "The scale of this index, against the population's.",
}


def meanings(model: Model) -> dict[str, str]:
    """Each parameter's meaning. A user's own class may mean anything by a name, so it gets none."""
    if type(model.process) not in _READY_MADE:
        return {}
    known = dict(_OF_GROWTH)
    for driver in model.process.effect:  # type: ignore[attr-defined]
        known[f"effect_{driver}"] = (
            f"The change in growth for one standard deviation more {driver}."
        )
        known[f"{driver}_gaps"] = f"The estimates of {driver} where it is blank, in order."
    for stream, observation in model.observations.items():
        if type(observation).__module__.startswith(models.__name__):
            known |= _OF_COUNTING | {f"{stream}_{k}": text for k, text in _OF_COUNTING.items()}
    return {name: known[name] for name in model.space.names if name in known}
