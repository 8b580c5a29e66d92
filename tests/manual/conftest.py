import matplotlib.pyplot as plt
import pytest
import torch


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    """Examples write files, seed torch and open figures, as a user's program would."""
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        yield
    plt.close("all")
