from tests.filters.conftest import _compile_quickly  # noqa: F401
