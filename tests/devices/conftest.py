import pytest
import torch

from tests.devices.stand_in import stand_in


@pytest.fixture
def device():
    """The GPU if there is one, and otherwise a stand-in that refuses what CUDA refuses."""
    if torch.cuda.is_available():
        yield torch.device("cuda", torch.cuda.current_device())
    else:
        with stand_in() as stand_in_device:
            yield stand_in_device
