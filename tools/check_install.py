"""Installs the package into a clean environment outside the checkout, and runs the main job there.

    python -m tools.check_install [wheel] [sdist] [git]

The wheel is the default. It is also run read-only with nothing writable, and as eight first runs at once.
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tools import simulate

ROOT = Path(__file__).parents[1]
# Without its capabilities, root obeys permissions as anyone does.
_UNPRIVILEGED = ["setpriv", "--bounding-set=-all"] if os.getuid() == 0 else []


def _run(work: Path, *words: object, **variables: str) -> str:
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PYTHON", "NUMBA", "OBIKMER", "XDG_CACHE"))
    }
    done = subprocess.run(
        list(map(str, words)),
        cwd=work,
        env=environment | variables,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        sys.exit(f"error: {' '.join(map(str, words))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def _expect(what: str, holds: bool) -> None:
    print(f"  {what}: {'ok' if holds else 'FAILED'}", flush=True)
    if not holds:
        sys.exit(1)


def _job(work: Path, name: str, **variables: str) -> str:
    """Index and query. Returns the messages."""
    obikmer = [*_UNPRIVILEGED, work / "env/bin/obikmer"]
    messages = _run(work, *obikmer, "index", "-o", f"{name}.idx", "genomes", **variables)
    answer = _run(work, *obikmer, "query", f"{name}.idx", "genomes/g1.fa", **variables)
    if "g1\t9970\t9970\t9970\t" not in answer:
        sys.exit(f"error: a wrong answer:\n{answer}")
    return messages


def _check_locked_down(work: Path) -> None:
    (work / "home").mkdir(mode=0o555)
    (work / "tmp").mkdir()
    _run(work, "chmod", "-R", "a-w", "env")
    variables = {"HOME": str(work / "home"), "TMPDIR": str(work / "tmp")}
    with ThreadPoolExecutor(8) as pool:
        messages = list(pool.map(lambda i: _job(work, f"first{i}", **variables), range(8)))
    _expect(
        "eight first runs, read-only and without a home, compile once",
        "".join(messages).count("Compiling") == 1,
    )
    index = [*_UNPRIVILEGED, "env/bin/obikmer", "index", "-o", "uncached.idx", "genomes"]
    said = _run(work, *index, **variables, OBIKMER_CACHE_DIR=str(work / "home/cache"))
    _expect("runs with no cache at all", "OBIKMER_CACHE_DIR" in said and (work / "uncached.idx").is_dir())


def check(work: Path, form: str) -> None:
    print(f"{form}:", flush=True)
    simulate.simulate(work, 3, 10_000, 0.01)
    target = f"git+{ROOT.as_uri()}"
    if form != "git":
        _run(
            work, sys.executable, "-m", "build", "--outdir", "dist", ROOT
        )  # the wheel is made from the sdist
        target = str(next(work.glob("dist/*.whl" if form == "wheel" else "dist/*.tar.gz")))
    _run(work, sys.executable, "-m", "venv", "env")
    _run(work, "env/bin/pip", "install", target)
    (site,) = work.glob("env/lib/python*/site-packages")
    _expect(
        "no top-level cli, schema, tests or tools",
        not any((site / name).exists() for name in ("cli", "schema", "tests", "tools")),
    )
    _expect(
        "py.typed and the licence",
        (site / "obikmer_store/py.typed").exists() and any(site.glob("obikmer_store-*/licenses/LICENSE")),
    )
    if form == "wheel":
        _check_locked_down(work)
    else:
        _expect("compiles ahead of time", "Compiling" in _run(work, "env/bin/obikmer", "compile"))
        _expect("indexes and queries", "Compiling" not in _job(work, "main"))


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ["wheel"]:
        with tempfile.TemporaryDirectory() as folder:
            check(Path(folder), chosen)
