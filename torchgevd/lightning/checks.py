"""Set-ups of Lightning that cannot work, each named with its remedy."""

import sys
import warnings

from pytorch_lightning import Trainer


def check_trainer(trainer: Trainer) -> None:
    """Raise for a device or a precision that the estimators cannot run on."""
    if trainer.strategy.root_device.type == "mps":
        raise ValueError("The Trainer chose Apple's MPS, which lacks double precision; it needs accelerator='cpu'.")
    if trainer.precision == "16-true":
        raise ValueError("precision is '16-true', which complex matrices lack; it needs '32-true' or '64-true'.")


def warn_of_other_package(stacklevel: int = 3) -> None:
    """Warn if the unified ``lightning`` package is loaded. Its trainer would refuse our modules with no hint."""
    if "lightning.pytorch" in sys.modules:
        warnings.warn(
            "torchgevd's modules are built on pytorch_lightning, and lightning.Trainer will refuse them. Run them "
            "with pytorch_lightning.Trainer; the two packages can be installed side by side.",
            stacklevel=stacklevel,
        )
