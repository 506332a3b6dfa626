"""Splits the text of a module into variables, functions and statements."""

import math
import re
import struct
from dataclasses import dataclass

from simulated_gpu.errors import Code, DeviceError, check

NAME = r"[%\w$]+"
_IGNORED = re.compile(r"//.*|^\s*\.(?:version|target|address_size|file|loc)\s.*", re.M)
_HEADER = re.compile(rf"\.(entry|func)\s+(?:\(([^)]*)\)\s*)?({NAME})\s*(?:\(([^)]*)\))?([^{{;]*)([{{;])")
_STATEMENT = re.compile(rf"\s*([{{}}]|{NAME}:(?!:)|[^;]*;)")
_VARIABLE = re.compile(
    r"\.(?P<space>global|const|shared|local|param)\s+(?:\.align\s+(?P<alignment>\d+)\s+)?\.[busf](?P<bits>\d+)\s+"
    r"(?:\.(?:ptr|global|align\s+\d+)\s*)*"
    rf"(?P<name>{NAME})\s*(?P<shape>(?:\[\d*\])*)\s*(?:=\s*(?P<values>[^;]*))?"
)


@dataclass
class Variable:
    name: str
    space: str
    alignment: int
    item_size: int
    size: int  # 0 for dynamic shared memory
    values: str

    def initial_bytes(self, addresses):
        words = re.findall(r"[^\s,{}]+", re.sub(r"generic\((.*?)\)", r"\1", self.values))
        numbers = [addresses[word] if word in addresses else number(word) for word in words]
        return b"".join(x.to_bytes(8, "little")[: self.item_size] for x in numbers).ljust(self.size, b"\0")


@dataclass
class Function:
    name: str
    is_kernel: bool
    results: list
    parameters: list
    max_block: tuple
    required_block: tuple
    statements: list  # labels keep their colon, and the others their semicolon


@dataclass
class Ptx:
    variables: dict
    functions: dict


def number(word):
    """The 64 bits of a literal."""
    if word[:2] in ("0f", "0F", "0d", "0D"):
        return int(word[2:], 16)
    if "." in word:
        return int.from_bytes(struct.pack("d", float(word)), "little")
    return int(word.rstrip("U"), 0) % 2**64


def variables_in(text):
    found = []
    for match in _VARIABLE.finditer(text or ""):
        item_size = int(match["bits"]) // 8
        count = math.prod(int(length or 0) for length in re.findall(r"\[(\d*)\]", match["shape"]))
        alignment = int(match["alignment"] or item_size)
        found.append(
            Variable(match["name"], match["space"], alignment, item_size, count * item_size, match["values"] or "")
        )
    return found


def _body(text, position):
    statements, depth = [], 1
    while depth:
        if not (match := _STATEMENT.match(text, position)):
            raise DeviceError(Code.INVALID_PTX, "a function does not end")
        statement, position = match[1], match.end()
        depth += (statement == "{") - (statement == "}")
        statements.append(statement)
    return statements[:-1], position


def _block_shape(directives, name):
    match = re.search(rf"\.{name}\s+([\d,\s]+)", directives)
    return tuple(map(int, match[1].split(","))) if match else ()


def parse(text):
    target = re.search(r"^\s*\.target\s+sm_(\d+)", text, re.M)
    check(target, Code.INVALID_PTX, "the image is not PTX")
    check(int(target[1]) <= 80, Code.INVALID_PTX, f"PTX for sm_{target[1]} is too new for this device")
    text, position, variables, functions = _IGNORED.sub("", text), 0, [], {}
    while header := _HEADER.search(text, position):
        variables += variables_in(text[position : header.start()])
        kind, results, name, parameters, directives, end = header.groups()
        position = header.end()
        if end == "{":
            statements, position = _body(text, position)
            shapes = _block_shape(directives, "maxntid"), _block_shape(directives, "reqntid")
            functions[name] = Function(
                name, kind == "entry", variables_in(results), variables_in(parameters), *shapes, statements
            )
    variables += variables_in(text[position:])
    return Ptx({variable.name: variable for variable in variables}, functions)
