import os
import signal

import pytest

from slicstan.sampling import run


def pytest_configure():
    # A shell starts a background job with Ctrl-C ignored, and the tests of Ctrl-C would wait for ever.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _no_fall_back_on_cmdstan(request, monkeypatch):
    """Only its own tests see an installed CmdStan."""
    if not request.node.get_closest_marker("cmdstan"):
        monkeypatch.setenv("CMDSTAN", os.devnull)


@pytest.fixture(autouse=True)
def _no_alarm_from_the_audit(request, monkeypatch):
    """Any run in which engine and interpreter disagree fails its test, whatever warnings the test ignores."""
    audit = run.audit

    def strict(*args, **options):
        warnings = audit(*args, **options)
        assert not [text for text in warnings if "interpreter" in text]
        return warnings

    if not request.node.get_closest_marker("alarms"):
        monkeypatch.setattr(run, "audit", strict)
