"""DINOv2 (Oquab et al. 2023), run straight from the files that the hub serves.

Importing `transformers` takes longer than a registration, and the default backbone is needed by
almost every job. This model takes the same calls, so a caller need not know which one it has.
"""

import json
import math
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import torch
from safetensors import SafetensorError
from torch import Tensor, nn
from torch.nn import functional

from .checkpoint import blank, read_tensors

#: Other variants, such as those with registers or a gated MLP, are left to `transformers`.
_PLAIN = {"model_type": "dinov2", "hidden_act": "gelu", "use_swiglu_ffn": False, "qkv_bias": True}
_UNREADABLE = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    RuntimeError,
    SafetensorError,
)


class Tokens(NamedTuple):
    """Each is (b, 1 + patches, width), with the class token first."""

    last_hidden_state: Tensor
    #: The embeddings and each layer's output, without the final norm; empty unless asked for.
    hidden_states: tuple[Tensor, ...]


class Dinov2(nn.Module):
    """The parts have the names that the published file gives them."""

    def __init__(self, config: SimpleNamespace) -> None:
        super().__init__()
        self.config = config
        self.embeddings = _Embeddings(config)
        layers = nn.ModuleList(_Layer(config) for _ in range(config.num_hidden_layers))
        self.encoder = nn.ModuleDict({"layer": layers})
        self.layernorm = nn.LayerNorm(config.hidden_size, config.layer_norm_eps)

    def forward(self, pixel_values: Tensor, output_hidden_states: bool = False) -> Tokens:
        """The tokens of (b, 3, h, w) images, whose sides are multiples of the patch size."""
        tokens = self.embeddings(pixel_values)
        states = [tokens] if output_hidden_states else []
        for layer in self.encoder["layer"].children():
            tokens = layer(tokens)
            if output_hidden_states:
                states.append(tokens)
        return Tokens(self.layernorm(tokens), tuple(states))


def read_dinov2(folder: Path) -> Dinov2 | None:
    """The model in `folder`, or None unless that holds a whole, plain DINOv2."""
    try:
        config = json.loads((folder / "config.json").read_text("utf-8"))
        if any(config[key] != value for key, value in _PLAIN.items()):
            return None
        with blank():
            model = Dinov2(SimpleNamespace(**config))
        model.load_state_dict(read_tensors(folder / "model.safetensors"), assign=True)
    except _UNREADABLE:
        return None
    return model.float()


class _Embeddings(nn.Module):
    def __init__(self, config: SimpleNamespace) -> None:
        super().__init__()
        width, patch_px = config.hidden_size, config.patch_size
        patches = (config.image_size // patch_px) ** 2
        self.cls_token = nn.Parameter(torch.empty(1, 1, width))
        # Only DINO's own training uses this, but it is part of the model's fingerprint.
        self.mask_token = nn.Parameter(torch.empty(1, width))
        self.position_embeddings = nn.Parameter(torch.empty(1, 1 + patches, width))
        projection = nn.Conv2d(config.num_channels, width, patch_px, patch_px)
        self.patch_embeddings = nn.ModuleDict({"projection": projection})

    def forward(self, images: Tensor) -> Tensor:
        patches = self.patch_embeddings["projection"](images)
        first, trained = self.position_embeddings[:, :1], self.position_embeddings[:, 1:]
        side = math.isqrt(trained.shape[1])
        trained = trained.unflatten(1, (side, side)).permute(0, 3, 1, 2)
        positions = functional.interpolate(trained, patches.shape[2:], mode="bicubic")
        tokens = (patches + positions).flatten(2).transpose(1, 2)
        return torch.cat([(self.cls_token + first).expand(len(images), -1, -1), tokens], 1)


class _Layer(nn.Module):
    def __init__(self, config: SimpleNamespace) -> None:
        super().__init__()
        width, hidden = config.hidden_size, int(config.hidden_size * config.mlp_ratio)
        self.norm1, self.norm2 = (nn.LayerNorm(width, config.layer_norm_eps) for _ in range(2))
        self.attention = _Attention(width, config.num_attention_heads)
        self.mlp = nn.ModuleDict({"fc1": nn.Linear(width, hidden), "fc2": nn.Linear(hidden, width)})
        self.layer_scale1, self.layer_scale2 = (
            nn.ParameterDict({"lambda1": torch.empty(width)}) for _ in range(2)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = tokens + self.layer_scale1["lambda1"] * self.attention(self.norm1(tokens))
        hidden = functional.gelu(self.mlp["fc1"](self.norm2(tokens)))
        return tokens + self.layer_scale2["lambda1"] * self.mlp["fc2"](hidden)


class _Attention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.attention = nn.ModuleDict(
            {role: nn.Linear(width, width) for role in ("query", "key", "value")}
        )
        self.output = nn.ModuleDict({"dense": nn.Linear(width, width)})

    def forward(self, tokens: Tensor) -> Tensor:
        query, key, value = (
            project(tokens).unflatten(2, (self.heads, -1)).transpose(1, 2)
            for project in self.attention.values()
        )
        mixed = functional.scaled_dot_product_attention(query, key, value)
        return self.output["dense"](mixed.transpose(1, 2).flatten(2))
