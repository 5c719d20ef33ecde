"""Damaged models, and the one thing that is asked of them: a result or a vkncnn.Error."""

import struct
import warnings

import vkncnn
from vkncnn.core.formats import paramfile

AWKWARD_VALUES = [
    *["0", "1", "2", "3", "4", "5", "7", "-1", "-2", "-5", "-233", "-234", "233", "101", "1000"],
    *["2147483647", "-2147483648", "0.0", "0.5", "-1.5", "1e38", "1e-40", "1e999", "nan", "-inf"],
    *["x", '""', '"1w"', '"*(0w,"', '"9c,0"', "1,", "0,0", "-1,-1,-1", "1,2,3,4,5", "0.5,", "2147483647,1", "nan,1.0"],
]
AWKWARD_WORDS = [0, 1, 2, -1, -233, -23300, -23400, 256, 2**31 - 1, -(2**31), 0x01306B47, 0x000D4B38, 0x7FC00000]


def outcome(param, weights, inputs):
    """Load and run a model, and return its outputs or the vkncnn.Error. Anything else is raised."""
    with warnings.catch_warnings(), vkncnn.Net() as net:
        warnings.simplefilter("ignore", vkncnn.ModelWarning)
        try:
            net.load_param_mem(param)
            net.load_model(weights)
            return net(*list(inputs)[: len(net.input_names())], batch_index=0)
        except vkncnn.Error as error:
            return error


def with_awkward_value(param, random):
    """Change, add or remove one parameter of the last layer."""
    *head, last = param.splitlines()
    tokens = last.split()
    present = [index for index, token in enumerate(tokens) if "=" in token]
    value = random.choice(AWKWARD_VALUES)
    if not present or random.random() < 0.3:
        tokens.append(f"{random.randrange(32)}={value}")
    elif random.random() < 0.2:
        del tokens[random.choice(present)]
    else:
        index = random.choice(present)
        tokens[index] = f"{abs(int(tokens[index].partition('=')[0])) % 100}={value}"
    return "\n".join([*head, " ".join(tokens)])


def with_damage(data, random):
    """Cut, repeat, flip or overwrite a few bytes."""
    start = random.randrange(len(data) + 1)
    end = start + random.randrange(1, 9)
    word = start - start % 4
    return random.choice(
        [
            data[:start],
            data[:start] + data[end:],
            data[:end] + data[start:],
            data[:start] + random.randbytes(1) + data[start + 1 :],
            data[:start] + random.choice([b" ", b"\n", b",", b"=", b"-", b'"', b"9", b"0"]) + data[start:],
            data[:word] + struct.pack("<i", random.choice(AWKWARD_WORDS)) + data[word + 4 :],
        ]
    )


def as_binary(param):
    """Return the .param.bin of a text param."""
    file = paramfile.parse(param, "the text")
    chunks = [struct.pack("<3i", 7767517, len(file.layers), len(file.blob_names))]
    for layer in file.layers:
        index = vkncnn.layer_to_index(layer.type)
        head = [256 if index < 0 else index, len(layer.bottoms), len(layer.tops), *layer.bottoms, *layer.tops]
        chunks += map(_word, head)
        for id, value in layer.params._values.items():
            if isinstance(value, str):
                chunks += [_word(-23400 - id), _word(len(value)), value.encode() + bytes(-len(value) % 4)]
            else:
                chunks += map(_word, [-23300 - id, len(value), *value] if isinstance(value, tuple) else [id, value])
        chunks.append(_word(-233))
    return b"".join(chunks)


def _word(number):
    return struct.pack("<f" if isinstance(number, float) else "<i", number)
