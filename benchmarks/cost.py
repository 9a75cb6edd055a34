"""Print the operations and bytes of a particle-step, as XLA counts them, for docs/devices.md."""

import itertools
from unittest import mock

import jax
from jax import lax

import ssm_jax as ssm
from benchmarks.cases.scaling import counts, gompertz
from ssm_jax.numerics import trees

PARTICLES = 2**20


def cost(ess_threshold: float) -> dict[str, float]:
    """One compiled step alone, since XLA counts a loop's body once whatever its trips."""
    model, rows = ssm.filters.rows_of(gompertz(False), ssm.Data.from_arrays({"y": counts(2)[0]}))
    loop = ssm.filters.ParticleFilter(ssm.filters.Bootstrap(model), PARTICLES, ess_threshold)
    key, row = jax.random.key(0), trees.take(rows, 1)
    state = jax.eval_shape(lambda: loop.init(key, row)[0])
    step = jax.jit(lambda key, state, row: loop.step(key, state, row)[0])
    return step.lower(key, state, row).compile().cost_analysis()


def main() -> None:
    print(f"JAX {jax.__version__}, compiled for {jax.default_backend()}\n")
    print("| Precision | Step | Operations | Transcendental | Bytes |\n|---|---|---|---|---|")
    steps = {"Move and weigh": 0, "Resample, move and weigh": 1}
    for bits, step in itertools.product((32, 64), steps):
        # The branches for accelerators, wherever this runs.
        branch = mock.patch.object(lax, "platform_dependent", lambda *a, default, **_: default(*a))
        with jax.enable_x64(bits == 64), branch:
            found = cost(steps[step])
        each = [found[name] / PARTICLES for name in ("flops", "transcendentals", "bytes accessed")]
        print(f"| float{bits} | {step} | {' | '.join(f'{number:.0f}' for number in each)} |")


if __name__ == "__main__":
    main()
