"""The command, the report and the plots do no statistics of their own: see docs/architecture.md."""

from tests.test_layers import PACKAGE, imports

# Beside the public names: the parts of messages, and the options, which load without JAX.
FOR_THE_COMMAND = {"ssm_jax", "ssm_jax.errors", "ssm_jax.specification.options"}
ENGINES = ("ssm_jax.samplers", "ssm_jax.simulation")
ENGINES += tuple(f"ssm_jax.filters.{name}." for name in ("particle", "gaussian", "discrete"))


def imported_by(folder):
    inside = f"ssm_jax.{folder}"
    found = [others for module, others in imports(PACKAGE).items() if module.startswith(inside)]
    return {other for other in set().union(*found) if not other.startswith(inside)}


def test_the_command_uses_only_the_public_names():
    assert imported_by("cli") == FOR_THE_COMMAND


def test_the_report_and_the_plots_run_no_filter_sampler_or_simulator():
    assert not [m for m in imported_by("reporting") | imported_by("plot") if m.startswith(ENGINES)]
    assert [m for m in imported_by("fitting") if m.startswith(ENGINES)]
