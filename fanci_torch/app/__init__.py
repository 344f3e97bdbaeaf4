"""The command line: the only code that imports Hydra."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
# The wheel carries configs/ inside the package; a checkout has it at the top.
CONFIG_DIR = str(next(path for path in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if path.is_dir()))
