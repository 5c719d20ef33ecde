"""Custom layers that the stored pickles name. They must stay importable under these names."""

import numpy as np

import vkncnn


class Gain(vkncnn.Layer):
    one_blob_only = True

    def load_param(self, pd):
        self.offset = pd.get(0, 0.0)
        return 0

    def load_model(self, mb):
        self.gain = mb.load(1, 1)
        return 0

    def forward(self, bottom, top, opt):
        top.clone_from(np.array(bottom) * self.gain[0] + self.offset)
        return 0


def double(x):
    return 2 * x


PARAM = "7767517\n3 3\nInput in 0 1 x\nGain gain 1 1 x y 0=0.5\nDouble double 1 1 y z\n"


def custom_net(creator=Gain):
    net = vkncnn.Net()
    net.register_custom_layer("Gain", creator)
    net.register_function("Double", double)
    net.load_param_mem(PARAM)
    net.load_model(np.float32(3).tobytes())
    return net
