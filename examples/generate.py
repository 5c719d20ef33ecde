"""Stream a language model's answer, and print the tokens a second.

The first run downloads SmolLM2-135M-Instruct and converts it, which needs torch, transformers and pnnx.
Later runs need only transformers, for its tokenizer.

    python examples/generate.py "Why is the sky blue?"
"""

import argparse
import sys
import time
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import vkncnn

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


def greedy_tokens(net: vkncnn.Net, prompt: Sequence[int], frequencies: NDArray[np.float32]) -> Iterator[int]:
    """Yield the likeliest next token, for as long as the caller asks."""
    cache_names = [name for name in net.input_names() if name.startswith("cache_")]
    caches: dict[str, vkncnn.Mat] = {}  # a cache that is not fed is empty
    ids, past = list(prompt), 0
    while True:
        positions = np.arange(past, past + len(ids))
        mask = np.where(np.arange(past + len(ids)) > positions[:, None], -np.inf, 0).astype(np.float32)
        angles = np.tile(positions[:, None].astype(np.float32) * frequencies, 2)
        inputs = {"in0": np.array(ids, np.int32), "in1": mask, "in2": np.cos(angles), "in3": np.sin(angles)}
        with net.create_extractor() as extractor:
            for name, value in (inputs | caches).items():
                extractor.input(name, value)
            logits = extractor.extract("out0")[1].numpy()
            # These Mats are never read, so the caches stay on the device and grow in place.
            caches = {name: extractor.extract(f"out_{name}")[1] for name in cache_names}
        past += len(ids)
        ids = [int(logits[-1].argmax())]
        yield ids[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("prompt")
    parser.add_argument("--model", default=MODEL, help="a Llama-style model: a name on Hugging Face, or a folder")
    parser.add_argument("--folder", type=Path, help="where the converted model is kept; by default ./NAME-ncnn")
    parser.add_argument("--tokens", type=int, default=256, help="the most tokens to generate")
    parser.add_argument("--device", default="auto", choices=["auto", "vulkan", "cpu"])
    parser.add_argument("--precision", default="fp32", choices=["fp32", "fp16"])
    args = parser.parse_args()
    if args.tokens < 1:
        parser.error("--tokens must be at least 1")

    from transformers import AutoTokenizer

    folder = args.folder or Path(f"{Path(args.model).name}-ncnn")
    if not (folder / "decoder.param").exists():
        from convert_decoder import convert  # type: ignore[import-not-found]

        print(f"Converting {args.model} into {folder}", file=sys.stderr)
        convert(args.model, folder)
    tokenizer = AutoTokenizer.from_pretrained(folder)
    prompt = tokenizer.apply_chat_template(
        [{"role": "user", "content": args.prompt}], add_generation_prompt=True, return_dict=False
    )

    with vkncnn.load(folder / "decoder.param", device=args.device, precision=args.precision) as net:
        times, answer, shown = [time.perf_counter()], [], 0
        for token in islice(greedy_tokens(net, prompt, np.load(folder / "frequencies.npy")), args.tokens):
            times.append(time.perf_counter())
            if token == tokenizer.eos_token_id:
                break
            answer.append(token)
            text = tokenizer.decode(answer).rstrip("\N{REPLACEMENT CHARACTER}")  # a token may end inside a character
            print(text[shown:], end="", flush=True)
            shown = len(text)
    print(flush=True)
    report = f"{len(prompt)} tokens of prompt in {times[1] - times[0]:.2f} s"
    if later := len(times) - 2:
        report += f", then {later} tokens at {later / (times[-1] - times[1]):.1f} tokens a second"
    print(report, file=sys.stderr)


if __name__ == "__main__":
    main()
