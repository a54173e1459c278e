"""Distances, dumps, set operations, spectra and unitigs on bact20, against the tools that do each."""

import collections
import gzip
from pathlib import Path

import numpy as np

import obikmer_store as oks
from tools.benchmark import peers
from tools.benchmark.harness import OBIKMER, Bench, Run, obikmer, run

_SIMKA_NAMES = {
    "jaccard": "presenceAbsence_jaccard",
    "sorensen": "presenceAbsence_braycurtis",
    "bray-curtis": "abundance_braycurtis",
    "chord": "abundance_chord",
}
_COMPLEMENT = bytes.maketrans(b"ACGT", b"TGCA")


def simka(bench: Bench) -> None:
    """index and distance against Simka"""
    listing, out, path = bench.work / "simka.txt", bench.work / "simka", bench.work / "bact20.idx"
    listing.write_text("".join(f"g{i}: {file}\n" for i, file in enumerate(peers.bacteria(bench))))
    options = ["-kmer-size", 31, "-abundance-min", 1, "-simple-dist", "-nb-cores", 2]
    theirs = run("simka", "-in", listing, "-out", out, "-out-tmp", bench.work / "simka-tmp", *options)
    built = peers.index(bench, "bact20", "--mode", "count")
    ours = built.seconds + sum(
        obikmer("distance", path, "--metric", metric).seconds for metric in _SIMKA_NAMES
    )
    bench.target(
        "index and four metrics / Simka", ours / theirs.seconds, 0.25, detail=f"{ours:.2f} s against {theirs}"
    )
    for metric, name in _SIMKA_NAMES.items():
        expected = np.loadtxt(out / f"mat_{name}.csv.gz", delimiter=";", skiprows=1, usecols=range(1, 21))
        bench.agree(
            f"{metric}, to six decimals",
            int((np.abs(oks.open(path).distance(metric) - expected) > 1e-6).sum()),
            0,
        )


def dump(bench: Bench) -> None:
    """dump and set operations against kmc_tools; spectrum against Jellyfish"""
    path, mine, other = bench.work / "bact20.idx", bench.work / "ours.txt", bench.work / "theirs.txt"
    peers.index(bench, "bact20", "--mode", "count")
    peers.kmc(bench, "all", bench.data / "bact20", ("-ci1", "-fm"))

    def into_new_file(output: Path, *command: object) -> Run:
        output.unlink(missing_ok=True)
        return run(*command, output)

    ours, theirs = bench.in_turn(
        lambda: into_new_file(mine, OBIKMER, "dump", "-t", 2, path, "--format", "kmc", "-o"),
        lambda: into_new_file(other, "kmc_tools", "-t2", "-hp", "transform", bench.work / "all", "dump"),
    )
    bench.target("dump / kmc_tools", ours.seconds / theirs.seconds, 1.5, detail=f"{ours} against {theirs}")
    bench.agree("dump", peers.sorted_digest(mine), peers.sorted_digest(other))

    for name in ("COL", "N315"):
        peers.kmc(bench, name, bench.data / f"bact20/{name}.fasta.gz", ("-ci1", "-fm"))
    operations = {
        "intersect": ["--ingroup", "label=COL|N315"],
        "union": ["--ingroup", "label=COL|N315", "--min-frac", "0.5"],
        "kmers_subtract": ["--ingroup", "label=COL", "--outgroup", "label=N315"],
    }
    for operation, filters in operations.items():
        run(
            "kmc_tools",
            "-hp",
            "simple",
            bench.work / "COL",
            bench.work / "N315",
            operation,
            bench.work / "result",
        )
        run("kmc_tools", "-hp", "transform", bench.work / "result", "dump", other)
        obikmer("dump", path, "--format", "kmc", "-o", mine, *filters)
        bench.agree(operation, peers.sorted_digest(mine, "1"), peers.sorted_digest(other, "1"))

    pooled = bench.work / "pooled.fa"
    pooled.write_bytes(
        b"\n".join(gzip.decompress(file.read_bytes()).strip() for file in peers.bacteria(bench)) + b"\n"
    )
    run("jellyfish", "count", "-C", "-m", 31, "-s", "50M", "-t", 2, "-o", bench.work / "counts.jf", pooled)
    bench.agree(
        "spectrum",
        obikmer("spectrum", path, "--format", "histo").output,
        run("jellyfish", "histo", bench.work / "counts.jf").output,
    )


def _unitig_keys(path: Path, k: int = 31) -> collections.Counter[bytes]:
    """Each unitig on its smaller strand; for one that closes on itself, its sorted k-mers."""

    def smaller(letters: bytes) -> bytes:
        return min(letters, letters.translate(_COMPLEMENT)[::-1])

    return collections.Counter(
        b" ".join(sorted(smaller(s[i : i + k]) for i in range(len(s) - k + 1)))
        if s[: k - 1] == s[1 - k :]
        else smaller(s)
        for s in path.read_bytes().splitlines()[1::2]
    )


def bcalm(bench: Bench) -> None:
    """index and unitig against BCALM"""
    listing, mine = bench.work / "bcalm.txt", bench.work / "unitigs.fa"
    listing.write_text("".join(f"{file}\n" for file in peers.bacteria(bench)))
    options = [
        "-kmer-size",
        31,
        "-abundance-min",
        1,
        "-nb-cores",
        2,
        "-verbose",
        0,
        "-out-tmp",
        bench.work,
        "-out-dir",
        bench.work,
    ]
    theirs = run("bcalm", "-in", listing, "-out", bench.work / "bcalm", *options)
    built, walked = (
        peers.index(bench, "bact20"),
        obikmer("unitig", "-t", 2, bench.work / "bact20.idx", "-o", mine),
    )
    detail = f"{built}, then {walked}, against {theirs}"
    bench.target(
        "index and unitig / BCALM", (built.seconds + walked.seconds) / theirs.seconds, 0.25, detail=detail
    )
    unitigs = _unitig_keys(mine)
    bench.agree(f"{unitigs.total():,} unitigs", unitigs, _unitig_keys(bench.work / "bcalm.unitigs.fa"))
