"""Makes CuPy's extension modules link to the stand-ins for cuBLAS and cuSOLVER."""

import ctypes
from importlib.metadata import distributions

from cuda.pathfinder import load_nvidia_dynamic_lib

from simulated_gpu import native
from simulated_gpu.libraries import cublas, cusolver, vendor

# Each library's file, its stand-ins, and the files that CuPy loads before it.
_LIBRARIES = {
    "cublas": ("libcublas.so.13", cublas.ENTRIES, ["libcublasLt.so.13"]),
    "cusolver": ("libcusolver.so.12", cusolver.ENTRIES, []),
    "cusparse": ("libcusparse.so.12", {}, ["libnvJitLink.so.13"]),
}


def replace_vendor_libraries(folder):
    """Every symbol that the modules in `folder` want is there. Those without a stand-in fail when they are called."""
    for name, (file, entries, companions) in _LIBRARIES.items():
        undefined = native.symbols(next(folder.glob(f"{name}.*.so")), "--dynamic", "--undefined-only")
        wanted = [symbol.partition("@")[0] for _, symbol in undefined if symbol.startswith(name)]
        functions = {x: vendor.with_status(x, entries.get(x, native.not_simulated)) for x in wanted}
        if any(distributions(name=f"nvidia-{name}")):
            # PyTorch's usual build brings the real library, and needs it to stay under its name.
            load_nvidia_dynamic_lib(name)
            real, stand_in = ctypes.CDLL(file), native.export(f"libsimulated_{name}.so", functions)
            for x in entries.keys() & wanted:
                native.overwrite_with_jump(native.address_of(real, x), native.address_of(stand_in, x))
        else:
            native.export(file, functions)
            for companion in companions:
                native.export(companion, {})
