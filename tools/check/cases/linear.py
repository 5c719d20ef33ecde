"""Cases for InnerProduct, Gemm, MatMul and Einsum."""

from math import prod

from ....core.tensor.spec import Shape
from .case import Case, ParamValue

M, N, K = 7, 13, 11


def inner_product(shape: Shape, inputs: int = 0, *, batch: int = 1, **params: ParamValue) -> Case:
    sizes = {"num_output": N, "weight_data_size": N * (inputs or prod(shape)), "bias_term": 1}
    return Case("InnerProduct", [shape], sizes | params, batch=batch, discontinuous="int8_scale_term" in params)


def gemm(*inputs: Shape, batch: int = 1, **params: ParamValue) -> Case:
    sizes = {"constantM": M, "constantN": N, "constantK": K}
    term = params.get("quantize_term")
    return Case("Gemm", inputs, sizes | params, batch=batch, discontinuous=term in (1, 2, *range(800, 900)))


def einsum(equation: str, *inputs: Shape, batch: int = 1) -> Case:
    return Case("Einsum", inputs, {"equation": list(equation.encode())}, batch=batch)


CASES: list[Case] = [
    inner_product((37,)),
    inner_product((300,), activation_type=4, batch=3),
    inner_product((1000,)),  # k is split into unequal parts
    inner_product((5, 9), 9, activation_type=2, activation_params=[0.2]),
    inner_product((1, 9), 9, bias_term=0),
    inner_product((5, 9)),
    inner_product((5, 3, 7), activation_type=1, batch=2),
    inner_product((3, 2, 3, 5), activation_type=3, activation_params=[0.0, 1.0]),
    inner_product((5, 3, 7), int8_scale_term=2, activation_type=1),
    inner_product((5, 9), 9, int8_scale_term=1),
    gemm((M, K), (K, N)),
    gemm((K, M), (N, K), (N,), transA=1, transB=1, alpha=0.7, beta=-2.0),
    gemm((M, K), (K, N), (M,), output_transpose=1),
    gemm((M, K), (N, K), (M, 1), transB=1, batch=2),
    gemm((M, 1, K), (K, 1, N), (M, N), output_N1M=1),
    gemm((K, 1, M), (K, N), (1,), transA=1, output_N1M=1, output_transpose=1),
    gemm((M, K), (1, N), constantB=1),
    gemm((K,), constantB=1, transB=1, constantC=1, constant_broadcast_type_C=4),
    gemm((19, K), constantB=1, transB=1, constantC=1, constant_broadcast_type_C=4, batch=3),
    gemm((M, K), constantB=1, constantC=1, constant_broadcast_type_C=-1),
    gemm((M, K), constantB=1, constantC=1, constant_broadcast_type_C=3, alpha=2.0, beta=0.5),
    gemm((K, N), constantA=1, constantC=1, constant_broadcast_type_C=0),
    gemm((N, K), constantA=1, transA=1, transB=1, constantC=1, constant_broadcast_type_C=1),
    gemm((M, K), (K, N), constantC=1, constant_broadcast_type_C=2),
    gemm((M, N), constantA=1, constantB=1),
    gemm((M, K), (K, N), (N,), quantize_term=2, alpha=0.5),
    gemm((M, K), constantB=1, transB=1, constantC=1, constant_broadcast_type_C=4, quantize_term=2),
    gemm((K, N), constantA=1, transA=1, quantize_term=2, output_transpose=1),
    gemm((M, 71), constantB=1, transB=1, constantK=71, constantC=1, constant_broadcast_type_C=4, quantize_term=400),
    gemm((M, 71), constantB=1, transB=1, constantK=71, quantize_term=611, alpha=0.5),
    gemm((M, 150), constantB=1, transB=1, constantK=150, quantize_term=802),
    gemm((M, 71), constantB=1, transB=1, constantK=71, quantize_term=810),
    Case("MatMul", [(K,), (K,)]),
    Case("MatMul", [(M, K), (K, N)], batch=2),
    Case("MatMul", [(K,), (N, K)], {"transB": 1}),
    Case("MatMul", [(M, K), (K,)]),
    Case("MatMul", [(K,), (3, K, N)]),
    Case("MatMul", [(2, 3, M, K), (K,)], {"transB": 1}),
    Case("MatMul", [(K,), (2, 3, N, K)], {"transB": 1}),
    Case("MatMul", [(3, M, K), (3, N, K)], {"transB": 1}),
    Case("MatMul", [(5, M, K), (K, N)]),
    Case("MatMul", [(1, M, K), (5, K, N)]),
    Case("MatMul", [(2, 1, M, K), (3, K, N)]),
    Case("MatMul", [(M, K), (2, 3, K, N)]),
    Case("MatMul", [(2, 3, M, K), (2, 3, N, K)], {"transB": 1}, batch=2),
    einsum("ii", (5, 5)),
    einsum("ij->i", (5, 7)),
    einsum("ji->ij", (5, 7)),
    einsum("i,j->ij", (5,), (7,)),
    einsum("ik,kj->ij", (5, 7), (7, 3), batch=2),
    einsum("ijl,ilk->ijk", (3, 5, 7), (3, 7, 2)),
    einsum("ik,jkl,il->ij", (2, 5), (3, 5, 4), (2, 4)),
    einsum("ijkm,ijlm->ijkl", (2, 3, 5, 7), (2, 3, 4, 7)),
    einsum("imjk,lim->ijkl", (2, 6, 3, 5), (7, 2, 6), batch=2),
    einsum("ljk,il->ijk", (6, 3, 5), (7, 6)),
    einsum("ijj,ik->i", (3, 5, 5), (3, 2)),
    einsum("ij,ij->ij", (3, 5), (3, 5)),
]
