"""Give a model a layer of your own, in GLSL, that runs on the GPU with the rest."""

import numpy as np

import vkncnn

PARAM = """7767517
3 3
Input   input   0 1 data
Sharpen sharpen 1 1 data sharp 0=0.5
Clip    clip    1 1 sharp out 0=0.0 1=1.0
"""


class Sharpen(vkncnn.ShaderLayer):
    glsl = """
    float compute(int c, int d, int y, int x) {
        float around = input0(c, d, y - 1, x) + input0(c, d, y + 1, x)
                     + input0(c, d, y, x - 1) + input0(c, d, y, x + 1);
        return (1.0 + 4.0 * amount) * input0(c, d, y, x) - amount * around;
    }
    """

    def load_param(self, pd: vkncnn.ParamDict) -> int:
        self.amount = pd.get(0, 1.0)
        return 0

    def uniforms(self) -> dict[str, float]:
        return {"amount": self.amount}


def sharpen(image: np.ndarray) -> tuple[np.ndarray, list[vkncnn.Placement]]:
    net = vkncnn.Net()
    net.opt.use_vulkan_compute = True
    net.register_custom_layer("Sharpen", Sharpen)
    net.load_param_mem(PARAM)
    net.load_model_mem(b"")
    with net.create_extractor() as extractor:
        extractor.input("data", image)
        return np.array(extractor.extract("out")[1]), extractor.placement()


if __name__ == "__main__":
    result, placements = sharpen(np.random.default_rng(0).random((3, 48, 64), np.float32))
    print(result.shape, *(f"{step.name} on {step.device}" for step in placements), sep="\n")
