import pytest
import torch


@pytest.fixture
def through_a_file(tmp_path):
    def reload(state):
        torch.save(state, tmp_path / "state.pt")
        return torch.load(tmp_path / "state.pt", weights_only=True)

    return reload
