"""Ctrl-C stops a compilation, and a Numba that cannot compile the kernels is reported plainly."""

import _thread
import ctypes
import runpy
import signal
import sys
import threading
import time

import numba
import numpy as np
import pytest
from numba.core import cgutils, codegen, config, cpu, event

from fasthaz_kernels import interrupts, jit, numba_internals, threads
from fasthaz_kernels.jit import OutIndex
from fasthaz_kernels.lanes import new_scratch


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))


def new_kernel():
    @jit.kernel
    def store_seven(out: OutIndex) -> None:
        out[0] = 7 + new_scratch(1)[0]

    return store_seven


def result_of(kernel):
    out = np.zeros(1, np.int64)
    kernel(out)
    return out[0]


class AtPass(event.Listener):
    """Count the compiler's passes, and call `action` at the end of the first whose name starts with `name`."""

    def __init__(self, name, action):
        self.name = name
        self.action = action
        self.passes_after = None

    def on_start(self, _):
        pass

    def on_end(self, ended):
        if self.passes_after is not None:
            self.passes_after += 1
        elif ended.data["name"].startswith(self.name):
            self.passes_after = 0
            self.action()


def interrupt_in_a_destructor():
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    Doomed()


def interrupt_in_a_callback():
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()


@pytest.mark.parametrize("interrupt", [interrupt_in_a_destructor, interrupt_in_a_callback])
@pytest.mark.parametrize("name", ["translate_bytecode", "nopython_backend"])
def test_ctrl_c_stops_the_compiler_even_where_python_discards_exceptions(interrupt, name):
    kernel = new_kernel()
    with (
        event.install_listener("numba:run_pass", AtPass(name, interrupt)) as listener,
        pytest.raises(KeyboardInterrupt),
    ):
        result_of(kernel)
    assert listener.passes_after <= 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert result_of(kernel) == 7


def test_ctrl_c_is_not_lost_after_the_last_pass_or_while_the_cache_loads(monkeypatch):
    def interrupting(method):
        def wrapper(*arguments):
            interrupt_in_a_callback()
            return method(*arguments)

        return wrapper

    cache = numba.core.caching.Cache
    for name in ("save_overload", "load_overload"):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(cache, name, interrupting(getattr(cache, name)))
            result_of(new_kernel())


def test_ctrl_c_is_not_lost_when_the_compilers_garbage_is_collected_later(monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", lambda discarded: reported.append(discarded.exc_type))
    interrupts._resend_discarded_interrupts.cache_clear()  # As in a new process.
    result_of(new_kernel())
    with pytest.raises(KeyboardInterrupt):
        interrupt_in_a_destructor()
        time.sleep(5)
    ctypes.CFUNCTYPE(None)(lambda: 1 / 0)()
    assert reported == [ZeroDivisionError]


def test_a_programs_own_handler_hears_the_signal_once():
    heard = []
    signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    with event.install_listener("numba:run_pass", AtPass("translate_bytecode", interrupt_in_a_callback)):
        assert result_of(new_kernel()) == 7
    assert heard == [signal.SIGINT]


def test_ctrl_c_stops_a_compilation_on_a_pool_thread(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 1)
    kernel = new_kernel()
    was_interrupted = threading.Event()
    has_ended = threading.Event()

    def interrupt_and_wait():
        _thread.interrupt_main()
        was_interrupted.wait(60)

    def work(counter):
        try:
            kernel(counter)
        finally:
            has_ended.set()

    with event.install_listener("numba:run_pass", AtPass("translate_bytecode", interrupt_and_wait)) as listener:
        with pytest.raises(KeyboardInterrupt):
            threads.in_parallel(work, 10**6)
        was_interrupted.set()
        assert has_ended.wait(60)
    assert listener.passes_after <= 1
    assert result_of(kernel) == 7


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr(config, "DISABLE_JIT", 1)
    with pytest.raises(ImportError, match="switched off by NUMBA_DISABLE_JIT"):
        result_of(new_kernel())


@pytest.mark.parametrize(("module", "name"), [(cgutils, "for_range_slice"), (codegen, "get_host_cpu_features")])
def test_a_numba_without_an_internal_function_is_named(monkeypatch, module, name):
    monkeypatch.delattr(module, name)
    with pytest.raises(ImportError, match=f'(?s)Numba {numba.__version__} lacks.*pip install "numba==.*{name}'):
        runpy.run_path(numba_internals.__file__)


def test_a_numba_whose_internals_have_changed_is_named(monkeypatch):
    monkeypatch.setattr(cpu.CPUContext, "make_array", lambda self: None)
    with pytest.raises(ImportError, match=r'could not compile test_compilation.store_seven.*pip install "numba=='):
        result_of(new_kernel())
