"""The layers of the neurite network. Features are (n, z, y, x, channels) throughout."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

#: ConvNeXt's kernel, here along all three axes.
KERNEL = 7
NORM_EPS = 1e-6


def channels_first(features: Tensor) -> Tensor:
    return features.permute(0, 4, 1, 2, 3)


def channels_last(features: Tensor) -> Tensor:
    return features.permute(0, 2, 3, 4, 1)


class _CpuDepthwise(torch.autograd.Function):
    """A depthwise convolution whose two gradients are themselves forward convolutions.

    torch's own backward pass has no fast CPU kernel in 3D, and takes ten times as long.
    """

    @staticmethod
    def forward(context: Any, features: Tensor, kernels: Tensor) -> Tensor:
        context.save_for_backward(features, kernels)
        return _depthwise(features, kernels)

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor, Tensor]:
        features, kernels = context.saved_tensors
        slope = slope.to(features.dtype)
        by_sample = [
            _depthwise(sample[None], own[:, None])
            for sample, own in zip(features, slope, strict=True)
        ]
        by_kernel = torch.cat(by_sample).sum(0)[:, None]
        return _depthwise(slope, kernels.flip(2, 3, 4)), by_kernel


def _depthwise(features: Tensor, kernels: Tensor) -> Tensor:
    features = features.contiguous(memory_format=torch.channels_last_3d)
    return functional.conv3d(features, kernels, padding=KERNEL // 2, groups=len(kernels))


class Depthwise(nn.Conv3d):
    def __init__(self, width: int) -> None:
        super().__init__(width, width, KERNEL, groups=width)

    def forward(self, features: Tensor) -> Tensor:
        assert self.bias is not None
        convolve = _CpuDepthwise.apply if features.device.type == "cpu" else _depthwise
        mixed = convolve(channels_first(features), self.weight.to(features.dtype))
        return channels_last(mixed) + self.bias.to(mixed.dtype)


class BatchRenorm(nn.Module):
    """Batch Renormalization (Ioffe 2017): training sees the statistics that inference will use.

    Those are fixed, so a voxel's result does not depend on what else its window holds.
    """

    _MOMENTUM = 0.02
    #: The corrections' limits widen from none to these over the first batches.
    _MAX_RATIO, _MAX_SHIFT, _WARMUP = 3.0, 5.0, 400
    mean: Tensor
    deviation: Tensor
    batches: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.ones(width)), nn.Parameter(torch.zeros(width))
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("deviation", torch.ones(width))
        self.register_buffer("batches", torch.zeros(()))

    def forward(self, features: Tensor) -> Tensor:
        if not self.training:
            gain = self.weight / self.deviation
            offset = self.bias - self.mean * gain
            return torch.addcmul(offset.to(features.dtype), features, gain.to(features.dtype))
        rows = features.flatten(0, -2)
        with torch.no_grad():
            mean, variance = torch.zeros_like(self.mean), torch.zeros_like(self.mean)
            functional.batch_norm(rows, mean, variance, training=True, momentum=1.0)
            deviation = (variance * (1 - 1 / len(rows)) + NORM_EPS).sqrt()
            freedom = self.batches / self._WARMUP
            most, furthest = 1 + (self._MAX_RATIO - 1) * freedom, self._MAX_SHIFT * freedom
            ratio = (deviation / self.deviation).clamp(1 / most, most)
            shift = ((mean - self.mean) / self.deviation).clamp(-furthest, furthest)
            momentum = (1 / (1 + self.batches)).clamp(min=self._MOMENTUM)
            self.mean.lerp_(mean, momentum)
            self.deviation.lerp_(deviation, momentum)
            self.batches.add_(1).clamp_(max=self._WARMUP)
        gain, offset = self.weight * ratio, self.weight * shift + self.bias
        normed = functional.batch_norm(rows, None, None, gain, offset, True, eps=NORM_EPS)
        return normed.view(features.shape)


class Block(nn.Module):
    """ConvNeXt's block in 3D; with Batch Renormalization as `norm`, it is the decoder's block.

    The parts have the names of transformers' `DINOv3ConvNextLayer`, whose weights they can take.
    """

    def __init__(self, width: int, norm: nn.Module, expansion: int) -> None:
        super().__init__()
        self.depthwise_conv = Depthwise(width)
        self.layer_norm = norm
        self.pointwise_conv1 = nn.Linear(width, expansion * width)
        self.pointwise_conv2 = nn.Linear(expansion * width, width)
        self.gamma = nn.Parameter(torch.full((width,), 0.5))

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.pointwise_conv1(self.layer_norm(self.depthwise_conv(features)))
        change = self.pointwise_conv2(functional.gelu(hidden))
        return torch.addcmul(features, change, self.gamma.to(change.dtype))


class Shrink(nn.Conv3d):
    """Halves each axis. A kernel of 4 is padded, so that the output stays centred."""

    def __init__(self, before: int, after: int, kernel: int) -> None:
        super().__init__(before, after, kernel, stride=2, padding=kernel // 2 - 1)

    def forward(self, features: Tensor) -> Tensor:
        return channels_last(super().forward(channels_first(features))).contiguous()


class Enlarge(nn.Linear):
    """Doubles each axis: a transposed convolution of kernel and stride 2, as one product."""

    def __init__(self, before: int, after: int) -> None:
        super().__init__(before, 8 * after)

    def forward(self, features: Tensor) -> Tensor:
        count, depth, height, width, _ = features.shape
        eighths = super().forward(features).unflatten(-1, (2, 2, 2, -1))
        woven = eighths.permute(0, 1, 4, 2, 5, 3, 6, 7)
        return woven.reshape(count, 2 * depth, 2 * height, 2 * width, -1)
