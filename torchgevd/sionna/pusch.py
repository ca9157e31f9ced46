"""What Sionna's PUSCH objects hold, in this package's terms."""

from typing import Any

import torch
from torch import Tensor

from ..nr.coding.code import Code
from ..nr.coding.ldpc import Graph
from ..nr.coding.sizes import Segments


def settings(like: Tensor) -> dict[str, str]:
    """The arguments that put one of Sionna's blocks on the device of ``like``, in its precision."""
    return {"device": str(like.device), "precision": "double" if like.real.dtype == torch.float64 else "single"}


def codes_of(transmitter: Any) -> list[Code]:
    """The coding of each user of a ``PUSCHTransmitter``.

    It is read from the encoder, since the transmitter's configurations may have been changed after it was built.
    """
    encoder, ldpc = transmitter._tb_encoder, transmitter._tb_encoder.ldpc_encoder
    segments = Segments(int(encoder.tb_size), int(encoder.num_cbs), Graph(int(ldpc._bg[-1]), int(ldpc.z)))
    sizes = int(encoder.n), int(transmitter._num_bits_per_symbol), int(transmitter._num_layers)
    users = zip(transmitter._n_rnti, transmitter._n_id, strict=True)
    return [Code(segments, *sizes, seed=2**15 * int(rnti) + int(n_id)) for rnti, n_id in users]
