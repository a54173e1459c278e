"""Finds, makes and loads the machine code of the kernels.

The cache file is named after everything that shapes the code: the kernels' sources, LLVM, the system, the
CPU and the bounds-check switch. It is renamed into place and carries a checksum, so a reader never loads
half of it. When no folder is writable the code is compiled for this process alone.
"""

import contextlib
import fcntl
import functools
import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import xxhash

from obikmer_store import files
from obikmer_store.errors import SetupError

PACKAGE = Path(__file__).parent.parent
_DECLARATIONS = (b"\n@kernel\n", b"\n@inline\n")
_loading = threading.Lock()
log = logging.getLogger("obikmer_store")


def _llvm() -> Any:
    import llvmlite.binding

    return llvmlite.binding


def _cpu() -> tuple[str, str]:
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()


def target_machine() -> Any:
    llvm = _llvm()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    name, features = _cpu()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=3, jit=True)


def _modules(folder: str, name: str) -> Iterator[tuple[str, str]]:
    """The name and path of each module under a folder. Every start reads them, and pathlib is slower."""
    for entry in sorted(os.listdir(folder)):
        path = f"{folder}/{entry}"
        if entry.endswith(".py"):
            yield f"{name}.{entry[:-3]}", path
        elif entry != "__pycache__" and os.path.isdir(path):
            yield from _modules(path, f"{name}.{entry}")


def kernel_sources(package: Path = PACKAGE) -> dict[str, bytes]:
    """The text of each module that shapes the machine code. Kernels take constants from these alone."""
    sources = {}
    for name, path in _modules(str(package), "obikmer_store"):
        with open(path, "rb", buffering=0) as file:
            text = file.readall()
        if (
            ".jit." in name
            or name.endswith((".tables", ".settings"))
            or any(mark in text for mark in _DECLARATIONS)
        ):
            sources[name] = text
    return sources


def numba_settings() -> dict[str, str]:
    """All that the user's environment may tell the compiler. Each is part of the cache's key."""
    name, features = _cpu()
    checked = os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")
    return {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features, "NUMBA_BOUNDSCHECK": str(int(checked))}


def file_name(sources: dict[str, bytes]) -> str:
    target = _llvm().get_process_triple(), _llvm().llvm_version_info, numba_settings()
    digest = xxhash.xxh3_64(repr((target, list(sources))).encode())
    for text in sources.values():
        digest.update(text)
    return f"kernels-{digest.hexdigest()}.bin"


def _folders() -> Iterator[Path]:
    """Where the code may lie, best first. A folder named by the user is the only choice."""
    if chosen := os.environ.get("OBIKMER_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
        return
    yield PACKAGE / "jit" / "__pycache__"
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user_cache.is_absolute():
        yield user_cache / "obikmer-store"
    with contextlib.suppress(OSError):
        shared = Path(tempfile.gettempdir()) / f"obikmer-store-{os.getuid()}"
        if not shared.is_symlink():
            shared.mkdir(mode=0o700, exist_ok=True)
            status = shared.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:  # never load a stranger's code
                yield shared


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return content[8:] if xxhash.xxh3_64_digest(content[8:]) == content[:8] else None


def _run_compiler(modules: list[str]) -> bytes:
    """The code comes through a pipe of its own, since anything may print to standard output."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(files.absolute, sys.path))}
    ours, theirs = os.pipe()
    order = json.dumps({"settings": numba_settings(), "modules": modules, "descriptor": theirs})
    with open(ours, "rb") as pipe, ThreadPoolExecutor(1) as pool:
        reading = pool.submit(pipe.read)
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-m", "obikmer_store.jit.compiler_process", order],
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                pass_fds=[theirs],
                check=False,
            )
        finally:
            os.close(theirs)
        code = reading.result()
    if done.returncode or not code:
        reason = done.stderr.decode(errors="replace").strip() or f"exit status {done.returncode}"
        error = SetupError(f"cannot compile the kernels ({reason.splitlines()[-1]}); reinstall numba")
        error.add_note(reason)
        raise error
    return len(code).to_bytes(8) + code


def _compile(sources: dict[str, bytes]) -> bytes:
    """Two object files, made side by side, each after its length."""
    log.info("Compiling the kernels for this machine. It takes about 30 seconds, and happens once.")
    modules = sorted(
        (name for name in sources if b"\n@kernel\n" in sources[name]), key=lambda name: len(sources[name])
    )
    with ThreadPoolExecutor() as pool:
        return b"".join(pool.map(_run_compiler, (modules[::2], modules[1::2])))


@contextlib.contextmanager
def _in_turn(folder: Path) -> Iterator[None]:
    """Wait for whoever is compiling for this folder. Where that cannot be told, each run compiles its own."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            lock = files.open_lock(folder / "kernels.lock")
            stack.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def machine_code() -> tuple[bytes, Path | None]:
    """The compiled kernels and the file that keeps them, if any. Of simultaneous first runs, one compiles."""
    sources = kernel_sources()
    name = file_name(sources)
    code = None
    for folder in _folders():
        if code := _read(folder / name):
            return code, folder / name
        if os.access(folder, os.W_OK) and folder.name != "__pycache__":
            break
    for folder in _folders():
        path, partial = folder / name, folder / f"{name}.{files.random_name()}.partial"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK, effective_ids=True):
                continue
            with _in_turn(folder):
                if cached := _read(path):
                    return cached, path
                code = code or _compile(sources)
                try:
                    partial.write_bytes(xxhash.xxh3_64_digest(code) + code)
                    partial.replace(path)
                finally:
                    partial.unlink(missing_ok=True)
                return code, path
    log.warning("No folder can keep the compiled kernels. Set OBIKMER_CACHE_DIR to a writable one.")
    return code or _compile(sources), None


@functools.cache
def _engine() -> Any:
    llvm = _llvm()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    code = machine_code()[0]
    while code:
        end = 8 + int.from_bytes(code[:8])
        engine.add_object_file(llvm.ObjectFileRef.from_data(code[8:end]))
        code = code[end:]
    engine.finalize_object()
    return engine


def load() -> None:
    """Make the kernels ready now, rather than at their first call."""
    with _loading:
        _engine()


def address_of(name: str) -> int:
    with _loading:
        address: int = _engine().get_function_address(name)
    if not address:
        raise SetupError(f"the compiled kernels lack {name}; reinstall obikmer-store")
    return address


def compile_kernels() -> Path | None:
    """Compile the kernels unless they are cached. Returns the cache's file, or None if none can be written.

    >>> oks.compile_kernels().is_file()
    True
    """
    return machine_code()[1]
