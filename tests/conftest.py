import contextlib
import logging

import pytest
from hypothesis import settings

import primex
import primex_app  # noqa: F401  (one BLAS thread, before NumPy loads)
from tests.support.commands import Background

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Each test has its own working folder, and sees only its own runs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    logging.getLogger("primex").handlers.clear()


@pytest.fixture
def start():
    """Starts a primex command in the background. Whatever still runs at the end of the test is ended."""
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(Background(arguments, **options))


@pytest.fixture
def no_figures_in_this_process(monkeypatch):
    """A study's figures take several seconds to draw."""
    monkeypatch.setattr("primex_app.running.study.save_figures", lambda *arguments: None)


@pytest.fixture
def own_names():
    """What a test registers is forgotten after it."""
    from primex.association.associators.associator import Associator
    from primex.methods.method import Method

    registries = [family.registry for family in (primex.SensorModel, primex.MotionModel, Method, Associator)]
    before = [dict(registry) for registry in registries]
    yield
    for registry, names in zip(registries, before, strict=True):
        registry.clear()
        registry.update(names)
