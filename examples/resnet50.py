"""Write microsoft/resnet-50 from Hugging Face out as ncnn files. It needs no PyTorch."""

import json
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from platformdirs import user_cache_path
from safetensors.numpy import load_file

REPOSITORY = "microsoft/resnet-50"
PARAM_MAGIC = 7767517
FP32_TAG = bytes(4)
BATCH_NORM_EPSILON = 1e-5


class Writer:
    """Collects the lines of a .param and the blocks of a .bin. Each layer's one output has the layer's name."""

    def __init__(self, tensors: Mapping[str, NDArray[np.float32]]) -> None:
        self.tensors = tensors
        self.lines: list[str] = []
        self.blocks: list[bytes] = []
        self.blob_count = 0

    def layer(self, kind: str, name: str, inputs: list[str], params: str = "", outputs: list[str] | None = None) -> str:
        outputs = outputs or [name]
        self.lines.append(f"{kind} {name} {len(inputs)} {len(outputs)} {' '.join(inputs + outputs)} {params}".strip())
        self.blob_count += len(outputs)
        return name

    def weights(self, weight: NDArray[np.float32], bias: NDArray[np.float32]) -> None:
        self.blocks += [FP32_TAG, weight.astype("<f4").tobytes(), bias.astype("<f4").tobytes()]

    def convolution(self, name: str, source: str, stride: int = 1, relu: bool = True) -> str:
        """Add a convolution with its batch norm folded in."""
        weight = self.tensors[f"{name}.convolution.weight"]
        gain, shift, mean, variance = (
            self.tensors[f"{name}.normalization.{part}"] for part in ("weight", "bias", "running_mean", "running_var")
        )
        scale = gain / np.sqrt(variance + BATCH_NORM_EPSILON)
        self.weights(weight * scale[:, None, None, None], shift - mean * scale)
        filters, _, kernel, _ = weight.shape
        params = f"0={filters} 1={kernel} 3={stride} 4={kernel // 2} 5=1 6={weight.size} 9={int(relu)}"
        return self.layer("Convolution", name, [source], params)

    def bottleneck(self, name: str, source: str, stride: int) -> str:
        main, shortcut = f"{name}.main", f"{name}.side"
        self.layer("Split", f"{name}.split", [source], outputs=[main, shortcut])
        if f"{name}.shortcut.convolution.weight" in self.tensors:
            shortcut = self.convolution(f"{name}.shortcut", shortcut, stride, relu=False)
        main = self.convolution(f"{name}.layer.0", main)
        main = self.convolution(f"{name}.layer.1", main, stride)
        main = self.convolution(f"{name}.layer.2", main, relu=False)
        return self.layer("ReLU", f"{name}.relu", [self.layer("BinaryOp", f"{name}.add", [main, shortcut])])

    def resnet(self, depths: list[int]) -> None:
        blob = self.layer("Input", "data", [], "0=224 1=224 2=3")
        blob = self.convolution("resnet.embedder.embedder", blob, stride=2)
        blob = self.layer("Pooling", "max_pool", [blob], "0=0 1=3 2=2 3=1 5=1")
        for stage, depth in enumerate(depths):
            for index in range(depth):
                stride = 2 if stage > 0 and index == 0 else 1
                blob = self.bottleneck(f"resnet.encoder.stages.{stage}.layers.{index}", blob, stride)
        blob = self.layer("Pooling", "average_pool", [blob], "0=1 4=1")
        weight = self.tensors["classifier.1.weight"]
        self.weights(weight, self.tensors["classifier.1.bias"])
        blob = self.layer("InnerProduct", "logits", [blob], f"0={len(weight)} 1=1 2={weight.size}")
        self.layer("Softmax", "prob", [blob], "0=0 1=1")

    def save(self, param: Path) -> None:
        param.write_text(
            "\n".join([str(PARAM_MAGIC), f"{len(self.lines)} {self.blob_count}", *self.lines, ""]), encoding="utf-8"
        )
        param.with_suffix(".bin").write_bytes(b"".join(self.blocks))


def cached_model() -> Path:
    """Return the path of the .param, with the .bin and labels.txt beside it. The first call downloads 100 MB."""
    folder = user_cache_path("vkncnn-demo") / "resnet-50"
    if not folder.exists():
        print(f"Fetching {REPOSITORY} and writing it to {folder}")
        config = json.loads(Path(hf_hub_download(REPOSITORY, "config.json")).read_bytes())
        writer = Writer(load_file(hf_hub_download(REPOSITORY, "model.safetensors")))
        writer.resnet(config["depths"])
        labels = [config["id2label"][str(index)] for index in range(len(config["id2label"]))]

        # The folder appears only when it is whole.
        folder.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=folder.parent))
        writer.save(draft / "model.param")
        (draft / "labels.txt").write_text("\n".join(labels) + "\n", encoding="utf-8")
        draft.rename(folder)
    return folder / "model.param"
