"""One member for a team of threads, as a device function. The team is some lanes of a warp, or a whole block.

Its lanes share out the entries of each array. Arrays lie in scratch memory, and every lane has a copy of a scalar.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from xinv._kernels.cuda.barriers import MEET, Barriers
from xinv._kernels.cuda.plan import Turn
from xinv._kernels.cuda.ports import Ports, element_bytes
from xinv._kernels.cuda.scalars import c_type
from xinv._kernels.cuda.statements import Statements
from xinv._kernels.ir.loops import Access, Index, Instruction, Program, Region, Scalar, Slab, walk
from xinv._kernels.ir.sizes import Size, formula, product
from xinv._kernels.passes.memory import Geometry, dense, plan_memory, with_odd_rows

# The first few commute, also with a NaN, so that all lanes agree. The others do not for zeros of both signs.
_FOLDS = {"add": "a + b", "max": "fmax(a, b)", "min": "fmin(a, b)", "and": "a & b", "or": "a | b"}
_FOLDS |= {"maximum": "a > b || a != a ? a : b", "minimum": "a < b || a != a ? a : b"}


class Callee(NamedTuple):
    name: str
    sizes: Sequence[Size]  # those that it leaves open, in terms of the caller's


class Function(NamedTuple):
    """``name(lane, is_active, scratch, *ports, *sizes, *words)``. Only an active team writes results."""

    name: str
    text: str
    scratch_bytes: Size  # without that of its callees, which comes after it


class _TeamStatements(Statements):
    """A strided result is held in scratch until the end, when the operand that it may replace has been read."""

    def __init__(self, ports: Ports, program: Program, group: int | None, callees: Sequence[Callee]) -> None:
        super().__init__(ports)
        self._group, self._callees = group, callees
        last_use = [Instruction("output", (), ports.out, "none")] if ports.out else []
        self.scratch = plan_memory(program._replace(body=program.body + last_use), self._scratch_bytes)
        self._barriers = Barriers(program, self.scratch)
        self._in_nest = self._is_shared_out = False

    def geometry(self, region: Region) -> Geometry:
        """Rows of odd length let the lanes go down a column of shared memory without bank conflicts."""
        is_own = not region.is_packed or region is self.ports.out
        return with_odd_rows(region) if self._group and is_own else dense(region)

    def _is_callers(self, region: Region) -> bool:
        return region.port is not None and region is not self.ports.out

    def _scratch_bytes(self, region: Region) -> Size | None:
        if self._is_callers(region) or not (region.axes or region.is_packed):
            return None
        size = element_bytes(region, self.signature)
        length = product(self.geometry(region).length, size)
        return length if size == 8 else formula("({} + 7) // 8 * 8", length)

    def array(self, region: Region) -> str:
        return f"port{region.port}" if self._is_callers(region) else super().array(region)

    def declare(self, region: Region, name: str) -> str:
        if region not in self.scratch.offsets:
            return super().declare(region, name)
        element = "unsigned char" if region.kind == "flag" else self.element(region)
        return f"auto {name} = ({element}*)(scratch + {self.text(self.scratch.offsets[region])});"

    def condition(self, flag: Scalar) -> str:
        return f"anywhere({self.text(flag)})"

    def statement(self, x: Instruction) -> list[str]:
        if self._in_nest or x.op == "move":
            return super().statement(x)
        if x.op == "if":
            with self._barriers.branch():
                return super().statement(x)
        if x.op == "for" and x.attribute.role == "step":
            before, lines = self._barriers.flush(), super().statement(x)
            return [*before, *lines[:-1], *self._barriers.flush(), lines[-1]]
        if x.op == "continue_if":
            return [*self._barriers.flush(), *super().statement(x)]
        self._in_nest = True
        lines = [*self._barriers.before(x), *super().statement(x)]
        self._in_nest = False
        return lines

    def write_store(self, x: Instruction) -> list[str]:
        region, ports, value = x.attribute.region, self.ports, self.text(x.args[0])
        if region is ports.improved:
            return [f"if (!{self.condition(x.args[0])}) return;"]
        if region is ports.verdict:
            return [f"is_ok &= {value};"]
        notes = [f"is_ok &= {ports.holds(region, value)};"] if region in ports.checked else []
        notes += [f"is_written &= !(turn == {Turn.SURE} && {value});"] * (region is ports.doubt and ports.takes_turns)
        in_memory = region.port is not None or region in self.scratch.offsets
        guards = ["is_active"] * self._is_callers(region) + ["lane == 0"] * (in_memory and not self._is_shared_out)
        return notes + [f"if ({' && '.join(guards)})"] * bool(guards) + super().write_store(x)

    def ending(self) -> list[str]:
        """For results in half precision, and for the strided one."""
        ports, lines = self.ports, []
        if ports.verdict:
            self.declarations.append("bool is_ok = true;")
            lines.append("is_ok = over_team(is_ok, [](bool a, bool b) -> bool { return a & b; });")
            lines.append(f"if (is_active && lane == 0) *port{ports.verdict.port} = is_ok;")
        for port in filter(self._is_callers, ports.voided):
            each = f"for (int i = lane; i < {self.text(port.scalars)}; i += LANES)"
            lines += ["if (is_active && !is_ok)", "#pragma unroll 1", each, f"port{port.port}[i] = not_a_number();"]
        if out := ports.out:
            self.declarations.append("bool is_written = is_active;")
            (rows, columns), (down, along) = map(self.text, out.shape), map(self.text, self.geometry(out).strides)
            each = f"for (Cursor at(lane, {columns}); at.row < {rows}; at.advance()) {{"
            lines += ["if (is_written)", "#pragma unroll 1", each]
            for part in range(out.parts):
                value = f"{self.array(out)}[at.row * {down} + at.column * {along} + {part}]"
                target = ports.scalar(out, f"port{out.port}", ("at.row", "at.column"), part)
                lines.append(f"{target} = {'!is_ok ? not_a_number() : ' * (out in ports.voided)}{value};")
            lines.append("}")
            lines += [f"if (lane == 0) *port{ports.improved.port} = 0;  // its doubt"] if ports.improved else []
        return [MEET, *lines] if lines else []

    def write_move(self, x: Instruction) -> list[str]:
        if x.attribute[0] not in self.scratch.offsets:
            return super().write_move(x)
        target, source = map(self.array, x.attribute)
        return [f"{{ const auto spent = {target}; {target} = {source}; {source} = spent; }}"]

    def write_inside(self, x: Instruction) -> str:
        return "true"  # the lanes past the end take no turn

    def write_fold(self, x: Instruction) -> str:
        type = own = c_type(self.type_of(x))
        if x.type.startswith("uint") or (x.attribute == "add" and "int" in x.type):  # a sum has to wrap around
            own = type.replace("signed", "unsigned")
        fold = f"[]({own} a, {own} b) -> {type} {{ return {_FOLDS[x.attribute]}; }}"
        result = f"over_team({self.text(x.args[0])}, {fold})"
        return f"from_lane({result}, 0)" if x.attribute in ("maximum", "minimum") else result

    def write_for(self, x: Instruction) -> list[str]:
        inner = x.body[-1] if x.body else x
        if not x.attribute.across_lanes and not self._shares_out_rows(x, inner):
            return super().write_for(x)
        i, count = self.text(x), self.text(x.args[0])
        self._is_shared_out = True
        if not x.attribute.across_lanes:
            header = f"for (Cursor at(lane, {self.text(inner.args[0])}); at.row < {count}; at.advance()) {{"
            lines = ["#pragma unroll 1", header, f"const int {i} = at.row, {self.text(inner)} = at.column;"]
            lines += self.lines([*(x.body or [])[:-1], *(inner.body or [])])
        elif self._group and x.args[0] <= self._group:
            lines = [f"if (const int {i} = lane; {i} < {count}) {{", *self.lines(x.body or [])]
        else:
            header = f"for (int {i} = lane; {i} < int({count}); {i} += LANES) {{"
            lines = ["#pragma unroll 1", header, *self.lines(x.body or [])]
        self._is_shared_out = False
        return [*lines, "}"]

    def _shares_out_rows(self, outer: Instruction, inner: Instruction) -> bool:
        """Whether the lanes take the entries of several rows at once, because one row would leave many of them idle."""
        if outer.attribute.role == "step" or inner.op != "for" or not inner.attribute.across_lanes:
            return False
        if any(x.body is not None or x.type == "none" or x.op == "fold" for x in (outer.body or [])[:-1]):
            return False
        if not self._group:
            return True
        return 0 < inner.args[0] <= self._group // 2

    def write_call(self, x: Instruction) -> list[str]:
        callee, packed = self._callees[x.attribute[0]], x.attribute[1]
        arguments = [f"scratch + {self.text(self.scratch.length)}", *map(self.array, packed)]
        return [f"{callee.name}(lane, true, {', '.join([*arguments, *map(self.text, callee.sizes)])});"]

    def write_routine(self, x: Instruction) -> list[str]:
        (name, slabs), index, arrays = x.attribute, x.args, []
        for slab in slabs:
            origin, index = index[: len(slab.region.shape)], index[len(slab.region.shape) :]
            arrays.append(self._argument(slab, origin))
        options, sizes = [], [self.text(slabs[0].shape[-1])]
        if name.startswith("substitute"):
            name, options = "substitute", [str(word in name).lower() for word in ("lower", "unit")]
            sizes.append(self.text(slabs[1].shape[-1]))
        constants, numbers = (options + sizes, []) if self._group else (options, sizes)
        # Each works in place, or else has no matrix among its results.
        distinct = dict(zip((slab.region for slab in slabs), arrays, strict=True)).values()
        return [f"{name}<{', '.join(constants)}>({', '.join(['lane', *numbers, *distinct])});"]

    def _argument(self, slab: Slab, origin: Index) -> str:
        region, address = slab.region, f"&{self.place(Access(slab.region, 0), origin)}"
        entry = f"Complex<{self.element(region)}>" if region.parts == 2 else self.element(region)
        if self.is_strided(region) or region in self.ports.converted:
            return self._stored_matrix(slab, origin, entry)
        if len(slab.shape) < 2:
            return f"({entry}*){address}"
        stride, strides = "int" if self._group else "Size", self.geometry(region).strides
        steps = ", ".join(f"{stride}({self.text(strides[axis])} / {region.parts})" for axis in slab.axes)
        return f"Matrix<{entry}, {stride}>{{({entry}*){address}, {steps}}}"

    def _stored_matrix(self, slab: Slab, origin: Index, entry: str) -> str:
        """An operand that a tuned loop reads where it lies."""
        port, type = slab.region, self.ports.stored_type(slab.region)
        in_bytes = (f"Size({self.text(x)}) * Size(sizeof({type}))" for x in self.geometry(port).strides)
        strides = self.ports.member_strides(port) or [*in_bytes]
        offset = " + ".join(f"{i} * {x}" for i, x in zip(self.strided_index(port, origin), strides, strict=True))
        fields = ", ".join([f"moved({self.array(port)}, {offset})", *(strides[axis] for axis in slab.axes)])
        return f"StoredMatrix<{entry}, {type}, {self.ports.stored_parts(port)}>{{{fields}}}"


def words_of(ports: Ports) -> list[str]:
    """The kernel's parameters that its function takes too."""
    return ["turn"] * ports.takes_turns + [name for port in ports.strided for name in ports.member_strides(port)]


def emit(ports: Ports, program: Program, group: int | None, callees: Sequence[Callee]) -> Function:
    """Without a ``group`` of lanes the team is a block, and the sizes are parameters.

    A second look returns early unless its first result, ``improved``, is set. That port leads to the member's doubt.
    """
    statements, real = _TeamStatements(ports, program, group, callees), c_type(ports.signature.real_dtype)
    body = statements.lines(program.body) + statements.ending()
    arrays = [f"const {real}* port{x.port}" if ports.is_number(x) else ports.pointer(x) for x in ports.regions]
    sizes = [f"Size {name}" for name in (*(() if group else ports.signature.sizes), *words_of(ports))]
    parameters = ", ".join(["int lane", "bool is_active", "char* scratch", *arrays, *sizes])
    text = "\n".join(
        [f"({parameters.replace(' __restrict__', '')}) {{", *statements.declarations, *body, MEET, "}", ""]
    )
    name = f"member_{hashlib.sha256(text.encode()).hexdigest()[:12]}"
    return Function(name, f"void {name}{text}", statements.scratch.length)


def longest_tuned(program: Program) -> int:
    """The largest order that a tuned loop gets."""
    return max((int(x.attribute[1][0].shape[-1]) for x in walk(program.body) if x.op == "routine"), default=1)
