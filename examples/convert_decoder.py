"""Convert a Llama-style language model from Hugging Face into a decoder with a KV cache.

generate.py calls this at its first run. It needs torch, transformers and pnnx, which vkncnn itself does not.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import pnnx
import torch
from torch import Tensor
from transformers import AutoTokenizer, LlamaForCausalLM
from transformers.models.llama.modeling_llama import apply_rotary_pos_emb


class Decoder(torch.nn.Module):
    """The model with tensors in and out. The caller gives the mask and the angles, as only it knows the positions."""

    def __init__(self, model: LlamaForCausalLM) -> None:
        super().__init__()
        self.body, self.head = model.model, model.lm_head
        self.config = model.config
        # pnnx converts a Linear wrongly if it shares its weights with the embedding.
        self.head.weight = torch.nn.Parameter(self.head.weight.detach().clone())

    def forward(self, ids: Tensor, mask: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        x = self.body.embed_tokens(ids)
        for block in self.body.layers:
            x = x + self.attend(block.self_attn, block.input_layernorm(x), mask, cos, sin)
            x = x + block.mlp(block.post_attention_layernorm(x))
        return self.head(self.body.norm(x[:, -1:]))

    def attend(self, attention: torch.nn.Module, x: Tensor, mask: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        heads, groups, size = self.config.num_attention_heads, self.config.num_key_value_heads, self.config.head_dim
        query = attention.q_proj(x).view(1, -1, heads, size).transpose(1, 2)
        key = attention.k_proj(x).view(1, -1, groups, size).transpose(1, 2)
        value = attention.v_proj(x).view(1, -1, groups, size).transpose(1, 2)
        query, key = apply_rotary_pos_emb(query, key, cos, sin)
        y = torch.nn.functional.scaled_dot_product_attention(query, key, value, mask, enable_gqa=True)
        return attention.o_proj(y.transpose(1, 2).reshape(1, -1, heads * size))

    def example(self, length: int) -> tuple[Tensor, ...]:
        angles = (1, length, self.config.head_dim)
        return (
            torch.zeros(1, length, dtype=torch.int32),
            torch.rand(length, length),
            torch.rand(angles),
            torch.rand(angles),
        )


def with_caches(param: str) -> str:
    """Give each SDPA layer of a .param file the inputs cache_kN and cache_vN, and the same as outputs with "out_"."""
    magic, counts, *rows = (line.split() for line in param.strip().splitlines())
    caches: list[str] = []
    for row in rows:
        if row[0] == "SDPA":
            own = [f"cache_{side}{len(caches) // 2}" for side in "kv"]
            inputs = int(row[2])
            bottoms, top, params = row[4 : 4 + inputs], row[4 + inputs], row[5 + inputs :]
            row[2:] = [str(inputs + 2), "3", *bottoms, *own, top, *(f"out_{name}" for name in own), *params, "7=1"]
            caches += own
    first = next(index for index, row in enumerate(rows) if row[0] == "SDPA")
    rows.insert(first, ["Input", "kv_cache", "0", str(len(caches)), *caches])
    counts = [str(len(rows)), str(int(counts[1]) + 2 * len(caches))]
    return "".join(" ".join(row) + "\n" for row in (magic, counts, *rows))


def convert(name: str, folder: Path) -> None:
    """Write decoder.param, decoder.bin, the rotary frequencies and the tokenizer into `folder`."""
    model = LlamaForCausalLM.from_pretrained(name, dtype=torch.float32)
    decoder = Decoder(model).eval()
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch, torch.no_grad():
        stem = Path(scratch).resolve() / "decoder"
        # A second example tells pnnx that the length varies.
        pnnx.export(decoder, f"{stem}.pt", decoder.example(5), inputs2=decoder.example(8), fp16=False)
        os.replace(f"{stem}.ncnn.bin", folder / "decoder.bin")
        param = with_caches(Path(f"{stem}.ncnn.param").read_text(encoding="utf-8"))
    AutoTokenizer.from_pretrained(name).save_pretrained(folder)
    np.save(folder / "frequencies.npy", model.model.rotary_emb.inv_freq.numpy())
    (folder / "decoder.param").write_text(param, encoding="utf-8")  # last, as it marks the folder as complete
