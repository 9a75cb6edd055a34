"""Make the engine fall short on data that it finds easy, or stop between its tries."""

import contextlib

import pytest

from ssm_jax.fitting.methods.importance_driver import ImportanceDriver
from ssm_jax.fitting.methods.retry_budgets import BudgetSequence
from ssm_jax.samplers.importance import verdict
from tests.storage.test_checkpoint import Crash


def fall_short(monkeypatch, most_pareto_k=-10.0, tries_again=False):
    """Under a stricter verdict, it gives up after its first try or, if it `tries_again`, two."""

    def after(budgets, failed, *faults, plain=BudgetSequence.after):
        return plain(budgets, failed, *faults) if tries_again and failed == budgets.lowest else None

    monkeypatch.setattr(verdict, "MOST_PARETO_K", most_pareto_k)
    monkeypatch.setattr(BudgetSequence, "after", after)


@contextlib.contextmanager
def stopping_tries(after=None, error=Crash):
    """Raise an error in place of the try that follows so many. Yields the tries done."""
    attempt, done = ImportanceDriver._attempt, []

    def counting(*given, **options):
        if len(done) == after:
            raise error
        done.append(attempt(*given, **options))
        return done[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ImportanceDriver, "_attempt", counting)
        yield done
