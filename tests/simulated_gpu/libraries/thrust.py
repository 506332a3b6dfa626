"""Thrust's sorts, which CuPy holds as machine code, and calls from Python. Each sorts along the last axis."""

import functools

import numpy as np

from simulated_gpu import contexts, streams
from simulated_gpu.libraries.vendor import host_array
from simulated_gpu.streams import Stream


def _submit(name, compute):
    import cupy

    def work(stream, replaying):
        stream.note("vendor_calls", name)
        if streams.executing:
            compute()

    contexts.bind()
    Stream.of(cupy.cuda.get_current_stream().ptr).submit(work)


def sort(dtype, data, keys, shape):
    _submit("thrust::sort", functools.partial(host_array(data, tuple(shape), dtype).sort, kind="stable"))


def argsort(dtype, indices, data, keys, shape):
    indices, data = host_array(indices, tuple(shape), np.int64), host_array(data, tuple(shape), dtype)
    _submit("thrust::argsort", lambda: np.copyto(indices, data.argsort(kind="stable")))
