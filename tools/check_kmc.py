"""Compares `dump` with KMC on a FASTA file, and reads KMC's dump back: `python -m tools.check_kmc FILE`."""

import sys
import tempfile
from pathlib import Path

from tools.benchmark import peers
from tools.benchmark.harness import Bench, obikmer, run


def main() -> None:
    genome = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        bench = Bench(work, work, 1)
        peers.kmc(bench, "kmc", genome, ("-ci1", "-fm"))
        run("kmc_tools", "-hp", "transform", work / "kmc", "dump", work / "kmc.txt")
        expected = peers.sorted_digest(work / "kmc.txt")
        for source in (genome, work / "kmc.txt"):
            obikmer("index", "-o", work / "x", "--force", "--mode", "count", source)
            obikmer("dump", work / "x", "--format", "kmc", "-o", work / "ours.txt")
            bench.agree(
                f"dump of {source.name}, against KMC", peers.sorted_digest(work / "ours.txt"), expected
            )
    sys.exit(bool(bench.failures))


if __name__ == "__main__":
    main()
