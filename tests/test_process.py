"""Threads, forks, signals and exits. Each runs in a fresh interpreter."""

import sys
import textwrap

import numpy as np
import pytest
from support import run_python

import xinv
from xinv._kernels.cpu.runtime.threads import default_count, run_all
from xinv._kernels.memo import built_once

PREAMBLE = """
import signal, numpy as np, xinv
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts without it
big = np.tile(2 * np.eye(4), (200_000, 1, 1))
def works():
    with xinv.config(threads=3):
        return bool((xinv.inv(big) == np.eye(4) / 2).all())
"""
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs fork or signals")


@pytest.fixture
def script(tmp_path):
    def run(text, before=""):
        path = tmp_path / "script.py"
        path.write_text(before + PREAMBLE + textwrap.dedent(text))
        return run_python(path, timeout=120).split()

    return run


def test_import_is_light(script):
    heavy = "{'jax', 'cupy', 'torch', 'scipy', 'llvmlite', 'dask'}"
    assert script(f"import sys; print(len({heavy} & set(sys.modules)))") == ["0"]


def test_first_call_from_many_threads_compiles_once(script):
    assert script("""
        import threading
        from concurrent.futures import ThreadPoolExecutor
        from xinv._kernels.cpu.runtime import loader
        loads, load, barrier = [], loader.load, threading.Barrier(8)
        loader.load = lambda key, *rest: loads.append(key) or load(key, *rest)
        def first(_):
            barrier.wait()
            return works()
        print(all(ThreadPoolExecutor(8).map(first, range(8))), len(loads), len(set(loads)))
    """) == ["True", "3", "3"]  # the kernel, what joins it to a second look, and what hands out its slices


@pytest.mark.parametrize("method", [pytest.param("fork", marks=posix_only), "spawn"])
def test_child_processes_have_threads_of_their_own(script, method):
    assert script(f"""
        import multiprocessing, threading
        def child():
            return works() and float(xinv.det(np.eye(3))) == 1, threading.active_count()
        if __name__ == "__main__":
            works()
            threading.Thread(target=xinv.inv, args=(np.eye(8),)).start()  # compiling during the fork
            with multiprocessing.get_context("{method}").Pool(1) as pool:
                print(*pool.apply(child))
    """) == ["True", "3"]


@pytest.mark.parametrize("warm", ["works()", ""])
def test_calls_at_interpreter_exit(script, warm):
    assert script(f"import atexit; atexit.register(lambda: print(works())); {warm}") == ["True"]


@posix_only
def test_ctrl_c_stops_a_long_batch(script):
    """The call is far from finished when it is interrupted, which the untouched count shows."""
    assert script("""
        import os, signal
        from xinv._kernels.cpu.runtime import kernel
        a = np.zeros((3_000, 200, 200))  # it takes no memory until it is written
        pieces, run_all = [], kernel.run_all
        def counting(function, tasks, threads):
            def piece(task):
                pieces.append(task)
                if len(pieces) == 5:
                    os.kill(os.getpid(), signal.SIGINT)
                function(task)
            run_all(piece, tasks, threads)
        kernel.run_all = counting
        try:
            with xinv.config(threads=2):
                xinv.inv(a)
        except KeyboardInterrupt:
            print(len(pieces) < 20)
        print(works())
    """) == ["True", "True"]


@posix_only
def test_ctrl_c_stops_the_threads_that_share_a_large_member(script):
    """Once they have all ended, what they leave behind is no inverse: the remaining steps were not taken."""
    assert script("""
        import os, signal, threading, time
        from xinv._kernels.cpu.llvm.team import Board
        from xinv._kernels.cpu.runtime import kernel
        boards, new, results, call = [], kernel._Teams.new, [], kernel.Kernel.__call__
        kernel._Teams.new = lambda self: boards.append(new(self)) or boards[-1]
        def watched(self, arrays, *rest):
            results.append(arrays[1])
            call(self, arrays, *rest)
        def interrupt():
            while not boards or boards[0][Board.FINISHED] < 5:
                time.sleep(0.001)
            os.kill(os.getpid(), signal.SIGINT)
        a = np.eye(5000) + 1
        threading.Thread(target=interrupt, daemon=True).start()
        kernel.Kernel.__call__ = watched
        try:
            with xinv.config(threads=2):
                xinv.inv(a)
        except KeyboardInterrupt:
            while any(thread.name == "xinv kernel" for thread in threading.enumerate()):
                time.sleep(0.01)
            print(not abs(results[0][0] @ a - np.eye(1, 5000)).max() < 1e-3)
        print(works())
    """) == ["True", "True"]


@posix_only
def test_ctrl_c_stops_the_loops_of_one_large_member(script):
    """Left alone it would take minutes, and the script would time out while it waits for the worker."""
    assert script("""
        import os, signal, threading, time
        def workers():
            return [thread for thread in threading.enumerate() if thread.name == "xinv kernel"]
        def interrupt():
            while not workers():
                time.sleep(0.01)
            time.sleep(0.1)
            os.kill(os.getpid(), signal.SIGINT)
        threading.Thread(target=interrupt, daemon=True).start()
        try:
            with xinv.config(threads=2):
                xinv.inv(np.eye(5000) + 1, method="annihilation")
        except KeyboardInterrupt:
            while workers():
                time.sleep(0.01)
            print(works())
    """) == ["True"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address space limit")
def test_no_memory_for_the_workspace(script):
    assert script("""
        import resource
        a = np.eye(6000)
        works(), xinv.det(np.eye(9))
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, -1))
        try:
            xinv.det(a)
        except MemoryError:
            print(works())
    """) == ["True"]


def test_without_llvm_it_warns_once(script):
    assert script(
        """
        import warnings
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            print(works(), xinv.det(np.eye(20)), xinv.explain(big).engine)
        print(len(seen), "LLVM" in str(seen[0].message))
        """,
        before="import sys; sys.modules['llvmlite'] = None",
    ) == ["True", "1.0", "portable", "1", "True"]


def test_thread_count_from_the_environment(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5,2")
    monkeypatch.delenv("XINV_NUM_THREADS", raising=False)
    assert default_count() == 5
    monkeypatch.setenv("XINV_NUM_THREADS", "7")
    assert default_count() == 7
    monkeypatch.setenv("XINV_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="XINV_NUM_THREADS"):
        default_count()


def test_config_nests_and_restores():
    with xinv.config(engine="portable"):
        with xinv.config(threads=1):
            assert xinv.explain(np.eye(2)).engine == "portable"
        with xinv.config(engine="auto"):
            assert xinv.explain(np.eye(2)).engine == "cpu-kernel"
    assert xinv.explain(np.eye(2)).engine == "cpu-kernel"


def test_an_error_in_any_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_all(lambda task: 1 / task, range(-500, 500), 3)


def test_the_kernel_cache_is_bounded():
    built = []
    build = built_once(2)(built.append)
    for key in (1, 2, 1, 3, 1, 2):
        build(key)
    assert built == [1, 2, 3, 2]
