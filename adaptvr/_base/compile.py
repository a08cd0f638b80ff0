"""Compiled loops, cached on disk between runs."""

import functools
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile `function` on first use, and only then import numba. It must call no other compiled function."""
    dispatcher = functools.cache(lambda: _without_gil(function))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return dispatcher()(*arguments)

    return cast(Function, call)


def kernel(function: Function) -> Function:
    """For the modules named `*_kernels`, which import numba and call one another.

    numba's cache misses edits to a callee in another file, so a digest of the files that it may call goes into the
    name. So does the module's vector `WIDTH`, which follows the real processor even if numba is told to compile for
    another.
    """
    function.__qualname__ += f"_{_kernel_digest(function.__module__):08x}_{function.__globals__['WIDTH']}"
    return cast(Function, _without_gil(function))


def bare_kernel(inline: bool = False) -> Callable[[Function], Function]:
    """A kernel that makes no arrays and uses no vectors. Counting no references makes its calls much cheaper."""

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{_kernel_digest(function.__module__):08x}"
        return cast(Function, _without_gil(function, _nrt=False, forceinline=inline))

    return decorate


def kernel_files() -> list[Path]:
    package = Path(__file__).parents[1]
    return [package / "_base/simd.py", *sorted(package.rglob("*_kernels.py"))]


@functools.cache
def _kernel_digest(module: str) -> int:
    """Of its file, and of those that are named in any of these."""
    files, text = {file: file.read_bytes() for file in kernel_files()}, module.encode()
    while named := [file for file in files if file.stem.encode() in text]:
        text += b"".join(map(files.pop, named))
    return zlib.crc32(text)


def _without_gil(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    import numba

    _listen_for_compiling()
    compile_with = functools.partial(numba.njit, nogil=True, error_model="numpy", **options)
    try:
        return compile_with(cache=True)(function)
    except RuntimeError:  # no writable folder for the cache
        return compile_with()(function)


class _Stopwatch:
    """The time spent in compiling our loops. numba compiles one function at a time, with any that it calls."""

    total, since, depth = 0.0, 0.0, 0


def seconds_compiling() -> float:
    return _Stopwatch.total + (time.time() - _Stopwatch.since if _Stopwatch.depth else 0.0)


@functools.cache
def _listen_for_compiling() -> None:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, own: Any) -> None:
            if _Stopwatch.depth:
                _Stopwatch.depth += 1
            elif str(own.data["dispatcher"].py_func.__module__).startswith("adaptvr."):
                _Stopwatch.since, _Stopwatch.depth = time.time(), 1

        def on_end(self, own: Any) -> None:
            if _Stopwatch.depth == 1:
                _Stopwatch.total = seconds_compiling()
            _Stopwatch.depth = max(_Stopwatch.depth - 1, 0)

    event.register("numba:compile", Listener())
