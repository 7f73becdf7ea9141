"""Compile, for three GPUs, whatever the launchers launch. It needs Triton's interpreter off."""

import itertools
from collections import Counter

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from hmmtorch.kernels.arcs import Incoming
from hmmtorch.kernels.chaining import Chain
from hmmtorch.kernels.gpu import arcs, chaining, mixture, segments, trellis, warping

TARGETS = [GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)]
POINTERS = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int64: "*i64"}
compiled = Counter()


def compile_instead(kernel, grid, *args, num_warps=4, num_stages=2, **constants):
    signature = {}
    for name, value in zip(kernel.arg_names, args, strict=False):
        if isinstance(value, torch.Tensor):
            signature[name] = POINTERS[value.dtype]
        elif value == 1:  # A real launch makes such an argument a constant.
            constants[name] = 1
        else:
            signature[name] = "i32"
    signature = {name: signature.get(name, "constexpr") for name in kernel.arg_names}
    # Every variant compiles for one target, and a kernel's first two for them all.
    compiled[kernel] += 1
    for target in TARGETS if compiled[kernel] <= 2 else [TARGETS[compiled[kernel] % 3]]:
        options = {"num_warps": num_warps, "num_stages": num_stages}
        binary = triton.compile(ASTSource(kernel, signature, constants), target, options)
        assert binary.asm["cubin" if target.backend == "cuda" else "hsaco"]
        print(f"{kernel.__module__.split('.')[-1]}.{kernel.__name__}", target.arch)


trellis.launch = mixture.launch = segments.launch = warping.launch = arcs.launch = compile_instead
chaining.launch = compile_instead

for (dtype, size), banded in itertools.product([(torch.float32, 10), (torch.float64, 1)], [0, 1]):
    emissions = torch.zeros(size, size, size, size, dtype=dtype)
    trans = emissions[:1, ..., : 3 if banded else size]
    ends, lengths = emissions[0, :1], torch.ones(size, dtype=torch.int64)
    for best in (False, True):
        trellis.forward(emissions, trans, ends, lengths, bool(banded), True, best)
    trellis.viterbi(emissions, trans, ends, ends, lengths, bool(banded))
    for count in (False, True):
        graph = trans, ends, lengths, emissions[0, 0], bool(banded)
        trellis.backward(emissions.double(), *graph, count)
    # Between them, the four rounds take each branch of these in each dtype.
    best, tables = size == 1 + 9 * banded, emissions.double().expand(2, -1, -1, -1, -1)
    problem = emissions[None], emissions, lengths, bool(banded), best, tables.contiguous()
    segments.forward(emissions, trans, ends, *problem)
    segments.backward(emissions, trans, *problem, problem[-1], tables[0], tables, tables[0])
    warping.warp(emissions, lengths, lengths, bool(banded), 2 - banded, best, ends, emissions)
    graph = Incoming(lengths[None], lengths[None], tables[0, 0, 0], lengths[None])
    arcs.forward(emissions[0], graph, lengths, best, tables[0, 0])
    outputs = emissions[0], tables[0]
    arcs.backward(tables[0, 0], graph, tables[0, 0, 0], lengths, tables[0, 0, 0, 0], best, *outputs)
    if banded:
        whole, arrivals = lengths.expand(size, -1), torch.zeros(2 * size, size, dtype=torch.float64)
        chain = Chain(whole, lengths, ends[0], lengths, lengths, lengths, arrivals[0])
        chaining.extend(ends[0], chain, 1.0, arrivals, arrivals.long())
        gaussians = emissions[0], emissions, emissions, emissions[0], lengths
        mixture.scores(*gaussians)
        mixture.moments(*gaussians, emissions[0])
