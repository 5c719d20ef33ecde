"""Reads and edits SPIR-V. The numbers are those of its specification."""

import struct

import numpy as np

HEADER_WORDS, ID_BOUND = 5, 3
EXTENDED_INSTRUCTION, TYPE_FLOAT, TYPE_VECTOR, TYPE_ARRAY, CONSTANT = 12, 22, 23, 28, 43
SPECIALIZED = (50, 52)  # OpSpecConstant, OpSpecConstantOp
FLOAT_MULTIPLY, FLOAT_DIVIDE, VECTOR_TIMES_SCALAR = 133, 136, 142
SINE, COSINE, TANGENT = 13, 14, 15  # of GLSL.std.450


def instructions(spirv):
    """Yield each instruction's opcode and operands."""
    words, at = np.frombuffer(spirv, "<u4").tolist(), HEADER_WORDS
    while at < len(words):
        count, opcode = divmod(words[at], 1 << 16)
        yield opcode, words[at + 1 : at + count]
        at += count


def built_in_functions(spirv):
    return {operands[3] for opcode, operands in instructions(spirv) if opcode == EXTENDED_INSTRUCTION}


def has_specialized_array(spirv):
    """Whether a specialization constant decides the length of an array."""
    found = list(instructions(spirv))
    specialized = {operands[1] for opcode, operands in found if opcode in SPECIALIZED}
    return any(opcode == TYPE_ARRAY and operands[2] in specialized for opcode, operands in found)


def with_inexact_division(spirv, factor):
    """Return the module with every fp32 quotient multiplied by `factor`."""
    header, edited = list(struct.unpack_from(f"<{HEADER_WORDS}I", spirv)), []
    factor_id = next_id = header[ID_BOUND]
    multiplications = {}  # by the type of a quotient
    for opcode, operands in instructions(spirv):
        if opcode == FLOAT_DIVIDE and operands[0] in multiplications:
            (kind, result, *arguments), next_id = operands, next_id + 1
            edited.append((opcode, [kind, next_id, *arguments]))
            edited.append((multiplications[kind], [kind, result, next_id, factor_id]))
            continue
        edited.append((opcode, operands))
        if opcode == TYPE_FLOAT and operands[1] == 32:
            multiplications[operands[0]] = FLOAT_MULTIPLY
            edited.append((CONSTANT, [operands[0], factor_id, int(np.float32(factor).view(np.uint32))]))
        elif opcode == TYPE_VECTOR and operands[1] in multiplications:
            multiplications[operands[0]] = VECTOR_TIMES_SCALAR
    header[ID_BOUND] = next_id + 1
    body = [word for opcode, operands in edited for word in (len(operands) + 1 << 16 | opcode, *operands)]
    return np.array(header + body, "<u4").tobytes()
