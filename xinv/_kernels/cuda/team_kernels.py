"""The kernels that deal the members of a batch out to teams."""

from __future__ import annotations

from collections.abc import Sequence

from xinv._kernels.cuda.plan import Kernel, may_be_number
from xinv._kernels.cuda.scalars import size_formula
from xinv._kernels.cuda.statements import kernel_header, port_parameters, read_number
from xinv._kernels.cuda.threads import block_size
from xinv._kernels.ir.loops import Region
from xinv._kernels.signature import Signature

# With more for each warp, too few warps would share a multiprocessor. Global memory then serves, through the caches.
_MOST_SHARED_BYTES = 40 * 1024
_MOST_THREADS, _ENTRIES_PER_THREAD = 512, 8


def _own(ports: Sequence[Region], signature: Signature) -> tuple[list[str], list[str]]:
    """The lines that read one member's numbers, and the pointers to that member."""
    lines, pointers = [], []
    for number, port in enumerate(ports):
        own = f"member * {size_formula(str(port.scalars), 'Size')}"
        own = f"(shared >> {number} & 1 ? 0 : {own})" if number < len(signature.operands) else own
        pointers.append(f"port{number}" if port.is_shared else f"port{number} + {own}")
        if may_be_number(signature, number):
            lines.append(read_number(number, pointers[-1]))
            pointers[-1] = f"&number{number}"
    return lines, pointers


def for_warps(head: str, name: str, ports: Sequence[Region], signature: Signature, group: int, scratch: int) -> Kernel:
    # The teams of a warp then start in different banks.
    scratch += (group * signature.real_bytes - scratch) % 128 if group < 32 else 0
    is_shared = scratch * 32 // group <= _MOST_SHARED_BYTES
    threads = block_size(lambda threads: scratch * threads // group)
    teams, (numbers, pointers) = threads // group, _own(ports, signature)
    lines = [
        *kernel_header(port_parameters(ports, signature), (), threads),
        *[f"__shared__ Size memory[{max(teams * scratch // 8, 1)}];"] * is_shared,
        *[f"char* const memory = workspace + Size(blockIdx.x) * {teams * scratch};"] * (not is_shared),
        "const unsigned team = threadIdx.x / GROUP;",
        "#pragma unroll 1",
        f"for (Size first = Size(blockIdx.x) * {teams}; first < count; first += Size(gridDim.x) * {teams}) {{",
        "const bool is_active = first + team < count;",
        "const Size member = is_active ? first + team : first;  // spare teams redo the first member",
        *numbers,
        f"{name}(threadIdx.x % GROUP, is_active, (char*)memory + team * {scratch},",
        f"{', '.join(pointers)});",
        "}",
    ]
    return Kernel(head + "\n".join([*lines, "}", ""]), threads, teams, 0 if is_shared else teams * scratch)


# Each warp reads the flags of the same run of members. Runs are short enough to leave some to every block.
_MEMBERS_IN_DOUBT = """\
const Size run = larger(smaller(count / gridDim.x, Size(32)), Size(1)), place = threadIdx.x % 32;
#pragma unroll 1
for (Size first = blockIdx.x * run; first < count; first += gridDim.x * run)
#pragma unroll 1
for (unsigned left = __ballot_sync(ALL_LANES, place < run && first + place < count && doubt[first + place]);
     left; left &= left - 1) {
const Size member = first + __ffs(left) - 1;"""
_ALL_MEMBERS = """\
#pragma unroll 1
for (Size member = blockIdx.x; member < count; member += gridDim.x) {"""


def for_blocks(
    head: str, name: str, ports: Sequence[Region], signature: Signature, scratch: int, revises: bool
) -> Kernel:
    """One text serves blocks of any size, and all sizes of members that its function is right for."""
    arrays, (numbers, pointers) = port_parameters(ports, signature), _own(ports, signature)
    if revises:
        arrays = [
            *arrays[: len(signature.operands)],
            *arrays[len(signature.operands) + 1 :],
            "const unsigned char* doubt",
        ]
        pointers[len(signature.operands)] = "nullptr"
    arguments = ["threadIdx.x", "true", "workspace + blockIdx.x * room", *pointers, *signature.sizes]
    lines = [
        *kernel_header(arrays, ["room", *signature.sizes], _MOST_THREADS),
        _MEMBERS_IN_DOUBT if revises else _ALL_MEMBERS,
        *numbers,
        f"{name}({', '.join(arguments)});",
        "meet();",
        "}",
    ]
    entries = max(x.entries for x in signature.operands + signature.results)
    threads = min(max(1 << (entries // _ENTRIES_PER_THREAD).bit_length() >> 1, 32), _MOST_THREADS)
    room = scratch + -scratch % 128
    return Kernel(head + "\n".join([*lines, "}", ""]), threads, 1, room, (room, *signature.sizes.values()))
