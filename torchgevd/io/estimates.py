"""The file that ``estimate`` writes."""

import numpy as np
from torch import Tensor

from ..core.arguments import as_tensor
from ..core.versions import check_stamp, stamp
from .containers import Container, FilePath
from .fields import Field, report_unused
from .limits import check_size

PER_USER = ("received_power", "rank", "predicted_nmse")
VERSION_FIELD = "torchgevd_version"
WIDEBAND_FIELD = "torchgevd_wideband"  # A wideband output has its version here, in place of `VERSION_FIELD`.
WIDEBAND_PER_USER = ("received_power", "predicted_nmse", "mean_delay", "delay_spread", "offset", "doppler")
NEIGHBORS = ("neighbor_n_id", "neighbor_power")
# The estimates of a file of samples come with the grid that they were made from, and with each slot's place.
PER_SLOT = ("first_sample", "slot", "time", "removed_offset", "trusted")
DEMODULATED = (*PER_SLOT, "received", "pilots", "reserved", "spacing", "frequency_offset")
NARROWBAND = (VERSION_FIELD, "channel", "covariance", "background", *PER_USER)
WIDEBAND = (WIDEBAND_FIELD, "channel", "error_variance", "interference", *WIDEBAND_PER_USER, *NEIGHBORS)


def read_arrays(path: FilePath, *names: str) -> dict[str, Tensor]:
    """Those of the named arrays that a file has, whole and in their own order of axes. Empty ones are left out."""
    with Container(path) as container:
        return _arrays(container, names)


def _arrays(container: Container, names: tuple[str, ...]) -> dict[str, Tensor]:
    found = {name: field for name in names if (field := Field.find(container, name, flag="one name"))}
    found = {name: field for name, field in found.items() if 0 not in field.stored_shape}
    for name, field in found.items():
        check_size(f"{container.path}: {name}", field.stored_shape)
    if names[0] not in found:
        raise ValueError(f"{container.path} has no field {names[0]}; found {container.listing()}.")
    report_unused(container, found.values(), [name for name in names if name not in found])
    return {
        name: as_tensor(name, np.array(field.read_at((slice(None),) * len(field.stored_shape))))
        for name, field in found.items()
    }


def read_estimates(path: FilePath) -> dict[str, Tensor]:
    """``channel``, ``covariance``, ``background`` and the values for each user, as ``estimate`` wrote them.

    For a wideband grid, it returns the fields that `estimate_grid_file` and `estimate_samples_file` list.

    Example:
        >>> tg.io.write_blocks("signals.npz", train.blocks)
        >>> report = tg.estimate_file("signals.npz", "estimates.mat")
        >>> tg.io.read_estimates("estimates.mat")["channel"].shape
        torch.Size([100, 4, 16])
    """
    with Container(path) as container:
        wideband = Field.find(container, WIDEBAND_FIELD) is not None
        arrays = _arrays(container, WIDEBAND + DEMODULATED if wideband else NARROWBAND)
    if wideband:
        version = int(arrays.pop(WIDEBAND_FIELD))
        check_stamp("wideband_estimates", stamp("wideband_estimates") | {"version": version}, str(path))
        users = (*arrays["channel"].shape[:-5], -1)
        shapes = dict.fromkeys((*WIDEBAND_PER_USER, *NEIGHBORS, *PER_SLOT), users) | {
            "spacing": (),
            "frequency_offset": (),
        }
        if "trusted" in arrays:  # MATLAB's files hold it as numbers.
            arrays["trusted"] = arrays["trusted"].bool()
        shapes["trusted"] = (-1,)
        return arrays | {name: arrays[name].reshape(shape) for name, shape in shapes.items() if name in arrays}
    check_stamp("estimates", stamp("estimates") | {"version": int(arrays.pop(VERSION_FIELD))}, str(path))
    return arrays | {name: arrays[name].reshape(arrays["covariance"].shape[:-2]) for name in PER_USER}
