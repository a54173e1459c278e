"""A real Dask scheduler and two workers on the loopback address give what one machine gives."""

import contextlib
import json
import subprocess
import sys

import distributed
import pytest

import obikmer_store as oks
from tests.conftest import assert_tidy, cli, rows
from tools import simulate


@contextlib.contextmanager
def dask(folder, *words):
    with subprocess.Popen(
        [sys.executable, "-m", "dask", *map(str, words)], cwd=folder, stderr=subprocess.DEVNULL
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def cluster(tmp_path):
    """A client, and the workers' processes."""
    folder = tmp_path / "dask"
    folder.mkdir()
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        folder / "address",
    ]
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask(folder, "scheduler", "--port", 0, *local))
        workers = [
            stack.enter_context(
                dask(folder, "worker", "--nthreads", 1, "--no-nanny", "--local-directory", folder, *local)
            )
            for _ in range(2)
        ]
        client = stack.enter_context(distributed.Client(scheduler_file=str(folder / "address"), timeout=60))
        client.wait_for_workers(2, timeout=60)
        yield client, workers


def arrays(index):
    """What an index holds, wherever in its segments."""
    assert_tidy(index)
    return oks.info(index)["genomes"], oks.sql(
        index, "SELECT layer_id, block_id, name, checksum FROM arrays ORDER BY 1, 2, 3"
    ).rows


def test_every_task_gives_the_local_result(tmp_path, files, cluster, monkeypatch):
    client, _ = cluster
    monkeypatch.chdir(tmp_path)
    relative = [file.relative_to(tmp_path) for file in files]
    oks.build("source", files[5:], mode="count")
    for change in (
        lambda path, **where: oks.build(path, relative[:3], mode="count", **where),
        lambda path, **where: oks.add(path, relative[3], **where),
        lambda path, **where: oks.add(path, relative[4], per_record=True, **where),
        lambda path, **where: oks.merge_into(path, "source", **where),
        lambda path, **where: oks.reindex(path, approx=True, **where),
        lambda path, **where: oks.compact(path, partition_bits=4, **where),
        lambda path, **where: oks.remove(path, "plain", **where),
    ):
        change("local")
        change("remote", scheduler=client)
        assert arrays("remote") == arrays("local")
    for metric in ("jaccard", "chord"):
        assert (
            oks.open("remote", scheduler=client).distance(metric) == oks.open("local").distance(metric)
        ).all()
    assert json.loads(oks.sql("remote", "SELECT arguments FROM operations").rows[0][0])["scheduler"]
    address = client.scheduler.address
    cli("index", "-o", "piped", "-", relative[1], "--scheduler", address, input=files[0].read_bytes())
    assert rows(cli("distance", "piped", "--metric", "shared", "--scheduler", address).out)[1][:2] == [
        "stdin",
        "1470",
    ]
    (tmp_path / "bad.fq").write_text("@r\nACGT\n+\nII\n")
    with pytest.raises(oks.InputError, match=r"bad\.fq, line 1"):
        oks.add("remote", "bad.fq", scheduler=client)
    assert arrays("remote") == arrays("local")


@pytest.mark.parametrize("stage", ["Reading", "Building"])
def test_a_worker_killed_in_mid_build(tmp_path, cluster, stage):
    client, workers = cluster
    simulate.simulate(tmp_path, 24, 500_000, 0.05)

    def kill_one(now, done, total):
        if now == stage and done == 3 and workers[0].poll() is None:
            workers[0].kill()
            workers[0].wait()

    oks.build(
        tmp_path / "remote", tmp_path / "genomes", scheduler=client, progress=kill_one, partition_bits=6
    )
    oks.build(tmp_path / "local", tmp_path / "genomes", partition_bits=6)
    assert workers[0].poll() == -9
    assert arrays(tmp_path / "remote") == arrays(tmp_path / "local")
    assert oks.verify(tmp_path / "remote") == oks.verify(tmp_path / "local")
