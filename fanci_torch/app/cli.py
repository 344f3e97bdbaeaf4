"""The `fanci` command."""

import logging
import os
import sys
import warnings

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from fanci_torch.app import CONFIG_DIR
from fanci_torch.app.config_errors import CONFIG_ERRORS, explain
from fanci_torch.app.job import run_job
from fanci_torch.errors import FanciError


class _ReportedError(Exception):
    """A job failed and has said why."""


@hydra.main(config_path=CONFIG_DIR, config_name="config", version_base="1.3")
def _job(config: DictConfig) -> None:
    try:
        run_job(config, HydraConfig.get().runtime.output_dir)
    except FanciError as error:
        # A sweep shows only its first exception, and only after the last job, so each job speaks for itself.
        print(f"Error: {error}", file=sys.stderr, flush=True)
        raise _ReportedError from error


def main() -> None:
    # Makes Hydra raise its errors, so that they can be shown here without a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    logging.getLogger("matplotlib").setLevel(logging.WARNING)
    try:
        _job()
    except _ReportedError:
        sys.exit(1)
    except CONFIG_ERRORS as error:
        sys.exit(f"Error: {explain(error)}")
    except OSError as error:
        sys.exit(f"Error: {error}\nCheck the permissions and the free space, or choose another hydra.run.dir.")
    except KeyboardInterrupt:
        sys.exit(130)
