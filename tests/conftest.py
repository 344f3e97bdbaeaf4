from unittest.mock import Mock

import pytest
import torch
from hypothesis import settings

from fanci_torch.training import run_directory

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _blank_plots(request, monkeypatch):
    """Drawing takes longer than most of these runs, so only the trainer's own tests do it."""
    if request.module.__name__ != "test_trainer":
        monkeypatch.setattr(run_directory, "plot_convergence", lambda result: Mock())
