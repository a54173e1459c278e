"""The cache of compiled kernels. tools/check_install.py covers first runs and read-only installations."""

import os
import shutil
import subprocess
import sys

import numba

import obikmer_store as oks
from obikmer_store.kernels import cache, intrinsics, lowering


def test_the_key_follows_every_kernel_source(tmp_path, monkeypatch):
    package = shutil.copytree(
        cache.PACKAGE, tmp_path / "package", ignore=shutil.ignore_patterns("__pycache__")
    )
    names = [cache.file_name(cache.kernel_sources(package))]
    for module in ("kernels/hashing.py", "layer/tables.py", "formats/fastx.py"):
        with open(package / module, "a") as file:
            file.write("# changed\n")
        names.append(cache.file_name(cache.kernel_sources(package)))
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "0" if os.environ.get("NUMBA_BOUNDSCHECK") == "1" else "1")
    names.append(cache.file_name(cache.kernel_sources(package)))
    assert len(set(names)) == 5


def test_a_damaged_cache_file_is_not_loaded(tmp_path):
    content = oks.compile_kernels().read_bytes()
    for damaged in (b"", content[:-1], content[:99] + b"?" + content[99:]):
        (tmp_path / "kernels.bin").write_bytes(damaged)
        assert cache._read(tmp_path / "kernels.bin") is None


def test_a_cached_run_is_silent_and_writes_nothing(tmp_path, path, files):
    shutil.copy(oks.compile_kernels(), tmp_path)
    environment = os.environ | {"OBIKMER_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-m", "obikmer_store", "index", "-o", path, files[0]],
        env=environment,
        capture_output=True,
        check=True,
    )
    assert (b"Compiling" in done.stderr, len(list(tmp_path.glob("kernels*")))) == (False, 1)


def test_each_stack_array_has_its_own_length():
    local = lowering.implement(intrinsics.local_u32)
    assert numba.njit(lambda: (len(local(3)), len(local(70)), len(local(9))))() == (3, 70, 9)
