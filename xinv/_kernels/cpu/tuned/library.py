"""Which module holds each tuned loop."""

from __future__ import annotations

from xinv._kernels.cpu.llvm.scalars import Format
from xinv._kernels.cpu.llvm.team import emit_team
from xinv._kernels.cpu.llvm.writer import Module
from xinv._kernels.cpu.runtime import loader
from xinv._kernels.cpu.tuned.column_sums import column_sums_module
from xinv._kernels.cpu.tuned.lane_pivoting import pivoting_module
from xinv._kernels.cpu.tuned.product import emit_product
from xinv._kernels.cpu.tuned.row_factors import factors_module
from xinv._kernels.cpu.tuned.row_inverse import inverse_module
from xinv._kernels.cpu.tuned.row_pivoting import is_large
from xinv._kernels.cpu.tuned.row_sums import row_sums_module
from xinv._kernels.cpu.tuned.substitution import emit_substitutions
from xinv._kernels.cpu.tuned.triangles import LOOPS, triangles_module
from xinv._kernels.layouts import COLUMN_SUMS, ROW_SUMS


def any_size_module(form: Format, along_rows: bool) -> Module:
    module, unit = Module(), form.real if along_rows else form.vector
    emit_product(module, form, unit)
    emit_substitutions(module, form, unit)
    if along_rows:
        emit_team(module, form.target)
    return module


def tuned_code(name: str, n: int, form: Format, along_rows: bool) -> loader.Code:
    if name in ROW_SUMS:
        assert along_rows and form.parts == 1
        return loader.written_by(row_sums_module, form.target, form)
    if name in ("residual", *COLUMN_SUMS):
        return loader.written_by(column_sums_module, form.target, form, along_rows, name in COLUMN_SUMS)
    if name in LOOPS:
        return loader.written_by(triangles_module, form.target, form, along_rows)
    if name.startswith(("product", "substitute")):
        return loader.written_by(any_size_module, form.target, form, along_rows)
    if along_rows:
        write = inverse_module if name == "eliminate" else factors_module
        return loader.written_by(write, form.target, form, is_large(n, form))
    return loader.written_by(pivoting_module, form.target, name, n, form)
