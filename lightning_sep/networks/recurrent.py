"""Recurrent layers that keep their gradients on a GPU.

Autocast runs cuDNN's RNNs in float16 even when asked for bfloat16 (aten/src/ATen/cudnn/AutocastRNN.cpp), and
`bf16-mixed` scales no loss, so most of their gradients would underflow. cuDNN also refuses a backward pass after a
forward pass in evaluation mode, which is the mode of a loaded or a frozen network.
"""

from typing import Any

import torch
from torch import Tensor, nn


class _Careful(nn.RNNBase):
    def forward(self, sequences: Tensor, *state: Any) -> Any:
        mode = self.training
        self.training = mode or (torch.is_grad_enabled() and not self.dropout)  # the modes differ in dropout alone
        dtype = next(self.parameters()).dtype
        try:
            if not sequences.is_meta and torch.is_autocast_enabled(sequences.device.type):
                with torch.autocast(sequences.device.type, enabled=False):
                    return super().forward(sequences.to(dtype), *state)
            return super().forward(sequences, *state)
        finally:
            self.training = mode


class LSTM(_Careful, nn.LSTM):  # type: ignore[misc]
    pass


class GRU(_Careful, nn.GRU):  # type: ignore[misc]
    pass
