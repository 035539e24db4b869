from tests.controller.conftest import cleanup, connect, join, spawn, start  # noqa: F401
