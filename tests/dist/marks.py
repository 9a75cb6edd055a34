import pytest

# Float32 is the harder case, so it is the one that a quick run keeps.
float64_is_long = pytest.mark.parametrize(
    "precision", ["float32", pytest.param("float64", marks=pytest.mark.validate)], indirect=True
)
