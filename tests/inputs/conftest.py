import pytest

import pl_espovm as espovm
from tests.inputs.lopsided import lopsided, qnode


@pytest.fixture(scope="package")
def shadow():
    """A shadow of the lopsided state."""
    return qnode(lopsided, espovm.shadow, shots=4000)()
