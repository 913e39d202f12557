import numpy as np
import pytest


@pytest.fixture
def quietly():
    """Overflow and undefined values are part of the checker's arithmetic."""
    with np.errstate(all="ignore"):
        yield
