"""Compile what ``hmmtorch doctor`` launches, for four GPUs. It needs Triton's interpreter off.

Triton's own launcher chooses each specialisation, from the real arguments, and stops short of
running. A line is printed for each kernel, with its target and its bytes of stack.
"""

import re
import subprocess
import tempfile
from collections import Counter
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

from hmmtorch.kernels import backends
from hmmtorch.kernels.gpu import launch
from hmmtorch.workflows.kernel_checks import CHECKS

# A target, a dtype, and how many launches of each kernel are compiled.
ROUNDS = [
    (GPUTarget("cuda", 75, 32), torch.float32, 99),
    (GPUTarget("cuda", 80, 32), torch.float32, 99),
    (GPUTarget("cuda", 90, 32), torch.float64, 1),
    (GPUTarget("hip", "gfx942", 64), torch.float32, 1),
]
launches, run = Counter(), JITFunction.run


def stack_of(binary):
    if target.backend == "hip":
        return re.search(r"private_segment_fixed_size (\d+)", binary.asm["amdgcn"])[1]
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        return re.search(r"STACK:(\d+)", subprocess.check_output(command, text=True))[1]


def compile_instead(kernel, *args, warmup, **options):
    key = kernel.fn, target.arch, options.get("PRODUCT")
    launches[key] += 1
    if launches[key] <= most:
        binary = run(kernel, *args, warmup=True, **options)
        assert binary.metadata.shared <= 64 << 10 or target.arch != 75, kernel.fn  # A T4's limit.
        name = f"{kernel.fn.__module__.split('.')[-1]}.{kernel.fn.__name__}"
        print(name, target.arch, stack_of(binary))


JITFunction.run, backends._serves = compile_instead, lambda *_: True
triton.runtime.driver.set_active(
    SimpleNamespace(
        get_current_device=lambda: target.arch,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: target,
    )
)
for target, dtype, most in ROUNDS:  # noqa: B007 (the functions above read them)
    torch.version.hip = "6" if target.backend == "hip" else None
    launch.has_tf32 = lambda _: target.arch in (80, 90)  # noqa: B023
    torch.set_default_dtype(dtype)
    with backends.use_backend("triton"):
        for check in CHECKS.values():
            check(torch.device("cpu"), 32)()
    assert not backends.failures, backends.failures
