"""The kernels that deal the members of a batch out to teams."""

from __future__ import annotations

from xinv._kernels.cuda.plan import Kernel, Turn
from xinv._kernels.cuda.ports import Ports
from xinv._kernels.cuda.statements import kernel_header
from xinv._kernels.cuda.teams import words_of
from xinv._kernels.cuda.threads import block_size

# With more for each warp, too few warps would share a multiprocessor. Global memory then serves, through the caches.
_MOST_SHARED_BYTES = 40 * 1024
_MOST_THREADS, _ENTRIES_PER_THREAD = 512, 8


def _own(ports: Ports) -> tuple[list[str], list[str]]:
    """The lines that find one member and read its numbers, and the pointers to that member."""
    lines = ports.locate("member") + [ports.read_number(x, "member") for x in ports.regions if ports.is_number(x)]
    return lines, [f"&number{x.port}" if ports.is_number(x) else ports.start(x, "member") for x in ports.regions]


def _is_wanted(ports: Ports) -> str:
    assert ports.doubt
    return f"(turn != {Turn.REST} || port{ports.doubt.port}[member])"


def _members_of_a_warp(ports: Ports) -> list[str]:
    """Results may replace an operand, so spare teams read only a member of their own warp."""
    is_inside = "first + team < count"
    if not ports.out:
        spare = "const Size member = is_active ? first + team : first;  // spare teams redo the first member"
        return [f"const bool is_active = {is_inside};", spare]
    return [
        "const Size member = smaller(first + team, count - 1);",
        f"const bool is_active = {f'{is_inside} && {_is_wanted(ports)}' if ports.takes_turns else is_inside};",
        "if (!anywhere(is_active)) continue;",
        "meet();",
    ]


def for_warps(head: str, name: str, ports: Ports, group: int, scratch: int) -> Kernel:
    # The teams of a warp then start in different banks.
    scratch += (group * ports.signature.real_bytes - scratch) % 128 if group < 32 else 0
    is_shared = scratch * 32 // group <= _MOST_SHARED_BYTES
    threads = block_size(lambda threads: scratch * threads // group)
    teams, (numbers, pointers) = threads // group, _own(ports)
    lines = [
        *kernel_header([*map(ports.pointer, ports.regions)], ports.words(), threads),
        *[f"__shared__ Size memory[{max(teams * scratch // 8, 1)}];"] * is_shared,
        *[f"char* const memory = workspace + Size(blockIdx.x) * {teams * scratch};"] * (not is_shared),
        "const unsigned team = threadIdx.x / GROUP;",
        "#pragma unroll 1",
        f"for (Size first = Size(blockIdx.x) * {teams}; first < count; first += Size(gridDim.x) * {teams}) {{",
        *_members_of_a_warp(ports),
        *numbers,
        f"{name}(threadIdx.x % GROUP, is_active, (char*)memory + team * {scratch},",
        f"{', '.join(pointers + words_of(ports))});",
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


def for_blocks(head: str, name: str, ports: Ports, scratch: int) -> Kernel:
    """One text serves blocks of any size, and all sizes of members that its function is right for."""
    signature, (numbers, pointers) = ports.signature, _own(ports)
    arrays = [ports.pointer(x) for x in ports.regions if x is not ports.improved]
    if ports.improved:
        arrays.append("unsigned char* doubt")
        pointers[len(ports.operands)] = "doubt + member"
    arguments = ["threadIdx.x", "true", "workspace + blockIdx.x * room", *pointers, *signature.sizes, *words_of(ports)]
    lines = [
        *kernel_header(arrays, ["room", *signature.sizes, *ports.words()], _MOST_THREADS),
        _MEMBERS_IN_DOUBT if ports.improved else _ALL_MEMBERS,
        *([f"if (!anywhere{_is_wanted(ports)}) continue;"] if ports.takes_turns else []),
        *numbers,
        f"{name}({', '.join(arguments)});",
        "meet();",
        "}",
    ]
    entries = max(x.entries for x in signature.operands + signature.results)
    threads = min(max(1 << (entries // _ENTRIES_PER_THREAD).bit_length() >> 1, 32), _MOST_THREADS)
    room = scratch + -scratch % 128
    return Kernel(head + "\n".join([*lines, "}", ""]), threads, 1, room, (room, *signature.sizes.values()))
