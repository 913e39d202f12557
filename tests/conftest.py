"""Fixtures that several folders use."""

import os
import signal

import pytest


@pytest.fixture
def ctrl_c():
    """A function that presses Ctrl-C. Test runners may have been told to ignore it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
