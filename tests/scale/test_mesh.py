import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssm_jax import dist
from ssm_jax.numerics import mesh as meshes
from ssm_jax.numerics.compile import jit
from tests.scale import launch


@jit
def draw(law, keys, shifts, mesh):
    def one(key, shift):
        return law.sample(key) + shift

    return meshes.in_blocks(jax.vmap(one), mesh)(keys, shifts)


def placing(devices):
    mesh = meshes.as_mesh(devices)
    table = np.arange(24.0).reshape(3, 8)
    placed = meshes.spread({"table": table, "odd": table.T[:, :3], "name": "text"}, mesh, axis=1)
    found = {
        "block": placed["table"].addressable_data(0).shape,
        "odd block": placed["odd"].addressable_data(0).shape,
        "table": meshes.to_host(placed)["table"],
        "whole": meshes.to_host(meshes.spread(placed["table"], mesh, axis=None)),
        "first": meshes.from_first_process(np.int32(jax.process_index() + 7), mesh),
        "owners of two": len({d.process_index for d in meshes.as_mesh(2).devices}),
        "same mesh": meshes.as_mesh(jax.make_mesh((2, 2), ("a", "b"))) == mesh,
    }
    laws = [dist.StudentT(1 + table[0], table[1], table[2]), dist.Normal(table[0], table[1])]
    student, normal = meshes.to_host(meshes.spread(laws, mesh))
    found["student"] = np.stack([student.df - 1, student.loc, student.scale])
    found["normal"] = np.stack([normal.loc, normal.scale, table[2]])
    law = dist.Normal(jnp.array(1.0), 2.0)
    for count in (8, 5):
        keys, shifts = jax.random.split(jax.random.key(0), count), np.arange(float(count))
        found[f"alone {count}"] = draw(law, keys, shifts, None)
        found[f"unplaced {count}"] = meshes.to_host(draw(law, keys, shifts, mesh))
        keys = meshes.spread(keys, mesh)
        found[f"placed {count}"] = meshes.to_host(draw(law, keys, shifts, mesh))
        found[f"returned {count}"] = draw(law, meshes.to_host(keys), shifts, None)
    return found


@pytest.mark.parametrize(
    "layout", ["four devices", pytest.param("two processes", marks=pytest.mark.slow)]
)
def test_arrays_are_cut_into_blocks_and_come_back_whole(layout, tmp_path):
    found = launch.run(f"{__name__}:placing", layout, tmp_path)
    assert (tuple(found["block"]), tuple(found["odd block"])) == ((3, 2), (8, 3))
    for name in ("table", "whole", "student", "normal"):
        np.testing.assert_array_equal(found[name], np.arange(24.0).reshape(3, 8))
    assert found["first"] == 7
    assert found["same mesh"]
    assert found["owners of two"] == launch.LAYOUTS[layout][0]
    for count in (8, 5):
        for way in ("unplaced", "placed", "returned"):
            np.testing.assert_allclose(found[f"{way} {count}"], found[f"alone {count}"], 1e-12)


def gathering(devices):
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    mesh, law = meshes.as_mesh(devices), dist.Normal(jnp.array(1.0), 2.0)
    return {
        f"{count}": meshes.to_host(
            draw(law, jax.random.split(jax.random.key(0), count), np.zeros(count), mesh)
        )
        for count in (8, 5)
    }


@pytest.mark.slow
def test_two_processes_do_not_hang_on_a_warm_compilation_cache(tmp_path):
    cold, warm = (
        launch.run(f"{__name__}:gathering", "two processes", tmp_path, patience=120)
        for _ in range(2)
    )
    np.testing.assert_equal(warm, cold)


def test_the_default_device_needs_no_mesh():
    for devices in (None, 1, jax.devices()[:1], jax.devices()[0]):
        assert meshes.as_mesh(devices) is None


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (0, "at least 1"),
        (True, "whole number"),
        (4096, "jax_num_cpu_devices"),
        ("gpu", "must be None"),
        ([], "must be None"),
        ([0, 1], "must be None"),
        (2.0, "must be None"),
    ],
)
def test_bad_devices_are_refused(devices, message):
    with pytest.raises(ValueError, match=message):
        meshes.as_mesh(devices)


def test_a_device_cannot_count_twice():
    with pytest.raises(ValueError, match="twice"):
        meshes.as_mesh(jax.devices()[:1] * 2)
