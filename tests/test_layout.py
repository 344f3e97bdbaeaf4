import ast
from pathlib import Path

import fanci_torch as ft

LAYERS = ["determinants", "kernels", "hamiltonian", "ansatz", "losses", "optim", "training", "analysis", "app"]


def test_packages_import_in_one_direction_and_only_the_app_imports_hydra():
    for rank, layer in enumerate(LAYERS):
        forbidden = [f"fanci_torch.{later}" for later in LAYERS[rank + 1 :]]
        forbidden += [] if layer == "app" else ["hydra", "omegaconf"]
        files = list((Path(ft.__file__).parent / layer).glob("*.py"))
        assert files
        for file in files:
            nodes = list(ast.walk(ast.parse(file.read_text())))
            names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
            assert not [name for name in names if name.startswith(tuple(forbidden))], file
