"""Turns a kernel, and the functions that it calls, into one flat program.

Nothing may recurse, so every function has registers and local memory of its own, and no stack is needed.
A statement that the interpreter has no one instruction for becomes several, of which the first is counted.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from simulated_gpu.errors import Code, check
from simulated_gpu.memory import GARBAGE
from simulated_gpu.ptx.opcodes import GLOBAL, LOCAL, PARAMETER, SHARED, SPACE_SHIFT, SPACES, Opcode, decode
from simulated_gpu.ptx.parser import NAME, number, variables_in
from simulated_gpu.ptx.program import Program

# In the order of `Special` in machine.h.
_SPECIAL = ["_", *(f"%{name}.{axis}" for name in ("tid", "ntid", "ctaid", "nctaid") for axis in "xyz")]
_SPECIAL += ["%laneid", "%warpid", "carry flag"]
_SINK = 0
_UNSET = int.from_bytes(bytes([GARBAGE] * 8))
_PARTS = re.compile(r"(?:@(!?)(\S+)\s+)?([^\s;]+)(.*);", re.S)
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|[^,]+")


class _Unknown(Exception):
    """The statement fails when a thread reaches it."""


@dataclass(slots=True)
class Instruction:
    opcode: Opcode
    operands: tuple
    guard: int
    negated_guard: bool
    space: int
    counted_as: str
    statement: str


class _Layout:
    """Gives out the registers and the memory of a program."""

    def __init__(self):
        self.registers, self._constants = [_UNSET] * len(_SPECIAL), {}
        self.sizes = {SHARED: 0, LOCAL: 0, PARAMETER: 0}

    def register(self, value=_UNSET):
        self.registers.append(value)
        return len(self.registers) - 1

    def constant(self, value):
        if value not in self._constants:
            self._constants[value] = self.register(value)
        return self._constants[value]

    def place(self, variable, space):
        offset = self.sizes[space] + -self.sizes[space] % variable.alignment
        self.sizes[space] = offset + variable.size
        return _Symbol(self.constant(offset), space, variable.size)


@dataclass
class _Symbol:
    address: int  # the register that holds it
    space: int
    size: int


class _Assembler:
    def __init__(self, ptx, addresses):
        self.ptx, self.layout, self.instructions = ptx, _Layout(), []
        self._addresses, self._symbols, self._routines = addresses, {}, {}
        self.dynamic_shared, self.dynamic_alignment = self.layout.register(), 1

    def symbol(self, name):
        """A variable of the module. It takes up shared memory only in the kernels that use it."""
        if name not in self._symbols and (variable := self.ptx.variables.get(name)):
            if variable.space != "shared":
                self._symbols[name] = _Symbol(self.layout.constant(self._addresses[name]), GLOBAL, variable.size)
            elif variable.size:
                self._symbols[name] = self.layout.place(variable, SHARED)
            else:
                self.dynamic_alignment = max(self.dynamic_alignment, variable.alignment)
                self._symbols[name] = _Symbol(self.dynamic_shared, SHARED, 0)
        return self._symbols.get(name)

    def routine(self, name, callers):
        """Translated on first use."""
        check(name not in callers, Code.NOT_SUPPORTED, f"{name} is recursive")
        if name not in self._routines:
            self._routines[name] = _Routine(self, self.ptx.functions[name], (*callers, name))
        return self._routines[name]

    def link(self):
        """The kernel was finished last, and comes first."""
        for routine in reversed(self._routines.values()):
            for register, position in routine.positions.items():
                self.layout.registers[register] = len(self.instructions) + position
            self.instructions += routine.instructions


class _Routine:
    def __init__(self, assembler, function, callers):
        self._assembler, self._layout, self._function, self._callers = assembler, assembler.layout, function, callers
        self.instructions, self.positions = [], {}  # positions: where the register of each label points
        self.start, self.return_address = self._label_here(), self._layout.register()
        self._always = self._layout.constant(1)
        self._names = {name: register for register, name in enumerate(_SPECIAL)}
        self._names["WARP_SZ"] = self._layout.constant(32)
        self._numbered, self._symbols, self._scopes = set(), {}, []
        self._labels = {text[:-1]: self._layout.register() for text in function.statements if text[-1] == ":"}
        space = PARAMETER if function.is_kernel else LOCAL
        self.results = [self._declare(variable, space) for variable in function.results]
        self.parameters = [self._declare(variable, space) for variable in function.parameters]
        for statement in function.statements:
            self._translate(statement)
        self._translate("ret;")

    def _label_here(self, register=None):
        register = register or self._layout.register()
        self.positions[register] = len(self.instructions)
        return register

    def _declare(self, variable, space):
        self._symbols[variable.name] = self._layout.place(variable, space)
        return self._symbols[variable.name]

    def _directive(self, statement):
        if statement.startswith(".reg"):
            for name, count in re.findall(rf"(?<![.\w])({NAME})(<\d+>)?", statement):
                if count:
                    self._numbered.add(name)
                    continue
                if self._scopes:
                    self._scopes[-1].setdefault(name, self._names.get(name))
                self._names[name] = self._layout.register()
        for variable in variables_in(statement):
            self._declare(variable, SHARED if variable.space == "shared" else LOCAL)

    def _translate(self, statement):
        if statement == "{":
            self._scopes.append({})
        elif statement == "}":
            self._names.update({name: outer for name, outer in self._scopes.pop().items() if outer})
        elif statement[-1] == ":":
            label = self._labels[statement[:-1]]
            check(label not in self.positions, Code.NOT_SUPPORTED, f"the label {statement} comes twice")
            self._label_here(label)
        elif statement[0] == ".":
            self._directive(statement)
        elif parts := _PARTS.fullmatch(statement):
            negated, guard, text, rest = parts.groups()
            self._statement, self._uncounted = statement, text
            self._guard = self._value(guard) if guard else self._always, bool(negated)
            opcode = decode(text)
            try:
                lower = getattr(self, f"_lower_{opcode.family}", self._lower_plain)
                lower(opcode, *_OPERAND.findall("".join(rest.split())))
            except _Unknown:
                self._emit("unknown")

    def _emit(self, opcode, *operands, space=GLOBAL):
        opcode = decode(opcode) if isinstance(opcode, str) else opcode
        self.instructions.append(Instruction(opcode, operands, *self._guard, space, self._uncounted, self._statement))
        self._uncounted = ""

    def _temporary(self, opcode, *operands):
        self._emit(opcode, result := self._layout.register(), *operands)
        return result

    def _symbol(self, name):
        return self._symbols.get(name) or self._assembler.symbol(name)

    def _value(self, word):
        """The register that holds an operand."""
        if word in self._names:
            return self._names[word]
        if word.rstrip("0123456789") in self._numbered:
            self._names[word] = self._layout.register()
            return self._names[word]
        if word[0] in "-0123456789":
            return self._layout.constant(number(word))
        if word[0] == "!":
            return self._temporary("not.pred", self._value(word[1:]))
        if word in self._labels:
            return self._labels[word]
        if symbol := self._symbol(word):
            return symbol.address
        if "+" in word:
            return self._temporary("add.u64", *map(self._value, word.split("+")))
        raise _Unknown

    def _values(self, word):
        return [self._value(part) for part in word.strip("{}").split(",")]

    def _lower_plain(self, opcode, *words):
        self._emit(opcode, *map(self._value, words))

    def _access(self, opcode, values, address):
        base, _, offset = address[1:-1].partition("+")
        space = symbol.space if (symbol := self._symbol(base)) else SPACES.get(opcode.space, GLOBAL)
        values = (*values, _SINK, _SINK, _SINK)[:4]
        self._emit(opcode, *values, self._value(base), self._value(offset or "0"), space=space)

    def _lower_ld(self, opcode, values, address):
        self._access(opcode, self._values(values), address)

    def _lower_st(self, opcode, address, values):
        self._lower_ld(opcode, values, address)

    def _lower_atom(self, opcode, result, address, *values):
        self._access(opcode, [self._value(word) for word in (result, *values)], address)

    def _lower_red(self, opcode, address, value):
        self._lower_atom(replace(opcode, name=opcode.name.replace("red", "atom")), "_", address, value)

    def _lower_mov(self, opcode, target, source):
        if "{" not in target + source:
            return self._lower_plain(opcode, target, source)
        if not opcode.types or opcode.width > 1:
            raise _Unknown
        parts = self._values(source if "{" in source else target)
        length = self._layout.constant(bits := int(opcode.types[0][1:]) // len(parts))
        starts = [self._layout.constant(k * bits) for k in range(len(parts))]
        if "{" in target:
            for part, start in zip(parts, starts, strict=True):
                self._emit("bfe.u64", part, self._value(source), start, length)
        else:
            whole = parts[0]
            for part, start in zip(parts[1:], starts[1:], strict=True):
                self._emit("bfi.b64", self._value(target), part, whole, start, length)
                whole = self._value(target)

    def _lower_cvta(self, opcode, target, source):
        window = self._layout.constant(SPACES[opcode.space] << SPACE_SHIFT)
        self._emit("sub.u64" if opcode.name == "cvta.to" else "add.u64", *map(self._value, (target, source)), window)

    def _lower_setp(self, opcode, targets, a, b, other=None):
        if "|" not in targets and not other:
            return self._lower_plain(opcode, targets, a, b)
        comparison, _, join = opcode.name.rpartition(".") if other else (opcode.name, "", "and")
        outcome = self._temporary(replace(opcode, name=decode(comparison).name), self._value(a), self._value(b))
        other = self._temporary("mov", self._value(other or "1"))
        for target in targets.split("|"):
            self._emit(f"{join}.pred", self._value(target), outcome, other)
            self._emit("not.pred", outcome, outcome)

    def _lower_set(self, opcode, target, *words):
        self._lower_setp(replace(opcode, name="setp" + opcode.name[3:], types=opcode.types[1:]), target, *words)
        true = {"f32": "0f3F800000", "u32": "-1", "s32": "-1"}.get(opcode.types[0], "unknown")
        self._lower_plain("selp", target, true, "0", target)

    def _lower_shfl(self, opcode, targets, value, lane, limits, members):
        target, _, in_range = targets.partition("|")
        self._lower_plain(opcode, target, value, lane, limits, members, in_range or "_")

    def _lower_vote(self, opcode, target, value, members):
        self._lower_plain(opcode, target, value, "_", "_", members)

    _lower_redux = _lower_vote

    def _lower_bar(self, opcode, *words):
        match opcode.name, words:
            case "bar.warp", [members]:
                self._lower_plain(opcode, "_", "_", "_", "_", members)
            case "bar", [barrier]:
                self._lower_plain(opcode, "_", "_", barrier)
            case _, [target, barrier, value]:
                self._lower_plain(opcode, target, value, barrier)
            case _:
                raise _Unknown

    def _lower_ret(self, opcode):
        self._emit(*(["exit"] if self._function.is_kernel else ["bra", self.return_address]))

    def _copy(self, targets, sources):
        for target, source in zip(targets, sources, strict=True):
            for offset in map(self._layout.constant, range(source.size)):
                self._emit("ld.u8", _SINK, _SINK, _SINK, _SINK, source.address, offset, space=LOCAL)
                self._emit("st.u8", _SINK, _SINK, _SINK, _SINK, target.address, offset, space=LOCAL)

    def _lower_call(self, opcode, *words):
        results, name, arguments = (*(words if words[0][0] == "(" else ("()", *words)), "()")[:3]
        if name == "__assertfail":
            return self._emit("trap")
        if name not in self._assembler.ptx.functions:
            raise _Unknown
        callee, after = self._assembler.routine(name, self._callers), self._layout.register()
        self._copy(callee.parameters, map(self._symbol, re.findall(NAME, arguments)))
        self._emit("mov", callee.return_address, after)
        self._emit("bra", callee.start)
        self._label_here(after)
        self._copy(map(self._symbol, re.findall(NAME, results)), callee.results)


def assemble(ptx, kernel, addresses):
    """`addresses` has those of the module's global and constant variables."""
    assembler = _Assembler(ptx, addresses)
    layout, routine = assembler.layout, assembler.routine(kernel.name, ())
    assembler.link()
    static_shared = layout.sizes[SHARED] + -layout.sizes[SHARED] % assembler.dynamic_alignment
    layout.registers[assembler.dynamic_shared] = static_shared
    parameters = [(layout.registers[symbol.address], symbol.size) for symbol in routine.parameters]
    registers = np.array(layout.registers, np.uint64)
    return Program(assembler.instructions, registers, parameters, layout.sizes[LOCAL], static_shared)
