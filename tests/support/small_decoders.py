"""Tiny decoders with KV caches, and the same models without, which serve as their oracle."""

from dataclasses import dataclass

import numpy as np

from vkncnn import Mat
from vkncnn.tools.check.cases.model import Model

WIDTH, HEADS, GROUPS, FEATURES, FRAMES = 24, 4, 2, 6, 9


@dataclass
class Decoder:
    """`kind` is "shared" (SDPA shares key heads), "tiled" (a Tile repeats them) or "cross" (MultiHeadAttention)."""

    kind: str
    cached: bool = True

    def __post_init__(self):
        self.model = model = Model()
        self.caches = {}  # the output that continues each input
        self.tokens, self.mask = model.add_input((1, WIDTH)), model.add_input((1, 1))
        if self.kind == "cross":
            self.memory = model.add_input((FRAMES, WIDTH))
            sizes = {"embed_dim": WIDTH, "num_heads": HEADS, "weight_data_size": WIDTH * WIDTH}
            x = self._attention("MultiHeadAttention", [self.tokens, self.mask], sizes | {"attn_mask": 1})
            self.output = self._attention("MultiHeadAttention", [x, self.memory], sizes)
        else:
            sources = [self._heads(HEADS), self._heads(GROUPS), self._heads(GROUPS), self.mask]
            (self.output,) = model.add_layer(
                "Permute", [self._attention("SDPA", sources, {"attn_mask": 1})], {"order_type": 2}
            )

    def _heads(self, count):
        add, outputs = self.model.add_layer, count * FEATURES
        y = add("InnerProduct", [self.tokens], {"num_output": outputs, "weight_data_size": outputs * WIDTH})
        y = add("Permute", add("Reshape", y, {"w": FEATURES, "h": count, "c": -1}), {"order_type": 2})
        if self.kind == "tiled" and count < HEADS:
            y = add("Tile", add("ExpandDims", y, {"axes": [1]}), {"repeats": [1, HEADS // count, 1, 1]})
            y = add("Reshape", y, {"w": FEATURES, "h": -1, "c": HEADS})
        return y[0]

    def _attention(self, type, sources, params):
        if not self.cached:
            return self.model.add_layer(type, sources, params)[0]
        pasts = [self.model.add_layer("Input", [])[0] for _ in "kv"]
        result, *presents = self.model.add_layer(type, [*sources, *pasts], params | {"kv_cache": 1}, outputs=3)
        self.caches.update(zip(pasts, presents, strict=True))
        return result

    def start(self, net, tokens, past, caches):
        """Return an Extractor that is fed these tokens, (batch, count, WIDTH), as the ones after `past` others."""
        extractor, length = net.create_extractor(), past + tokens.shape[1]
        extractor.input(self.tokens, Mat(tokens, batch_index=0))
        extractor.input(self.mask, np.triu(np.full((length, length), -np.inf, np.float32), 1)[past:])
        if self.kind == "cross":
            extractor.input(self.memory, self.model.inputs[self.memory][0])
        for name, mat in caches.items():
            extractor.input(name, mat)
        return extractor

    def step(self, net, tokens, past=0, caches=None):
        """Return the result for the tokens, and the caches to feed next."""
        with self.start(net, tokens, past, caches or {}) as extractor:
            result = extractor.extract(self.output)[1].numpy(batch_index=0)
            longer = {name: extractor.extract(present)[1] for name, present in self.caches.items()}
            assert {step.device for step in extractor.placement()} == {
                "vulkan" if net.opt.use_vulkan_compute else "cpu"
            }
        return result, longer


class Sequence:
    """Tokens so far, with their caches. Each step is checked against a run on all the tokens, without caches."""

    def __init__(self, kind, tolerance=1e-4, **options):
        self.decoder, self.plain = Decoder(kind), Decoder(kind, cached=False)
        self.net, self.oracle = self.decoder.model.load(**options), self.plain.model.load()
        self.tolerance, self.tokens, self.caches = tolerance, np.zeros((1, 0, WIDTH), np.float32), {}

    def continued(self, count=1, seed=0, batch=1, caches=None):
        """Return a longer sequence, and leave this one as it is."""
        past = self.tokens.shape[1]
        fresh = np.random.default_rng([seed, past]).standard_normal((batch, count, WIDTH), np.float32)
        samples = max(batch, len(self.tokens))
        longer = object.__new__(Sequence)
        parts = [np.broadcast_to(part, (samples, *part.shape[1:])) for part in (self.tokens, fresh)]
        vars(longer).update(vars(self), tokens=np.concatenate(parts, axis=1))
        got, longer.caches = self.decoder.step(self.net, fresh, past, self.caches if caches is None else caches)
        expected = self.plain.step(self.oracle, longer.tokens)[0][:, past:]
        np.testing.assert_allclose(got, expected, rtol=0, atol=self.tolerance * np.abs(expected).max())
        return longer

    def buffers(self):
        return [mat.unread.buffer for mat in self.caches.values()]
