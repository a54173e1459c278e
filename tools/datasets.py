"""Lays out real data from Debian's packages: `python -m tools.datasets FOLDER`.

bact20/           20 complete bacterial genomes of five species (ragout-examples, kleborate-examples)
chrX.fa.gz        the first 70 Mb of human chromosome X, GRCh37 (smalt-examples)
reads30x.fq[.gz]  150-base reads that ART simulates from E. coli K-12 at 30-fold coverage
"""

import gzip
import lzma
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path


def _unpack(package: str, folder: Path) -> Path:
    """The package's documentation folder, without installing it."""
    subprocess.run(["apt-get", "download", "-qq", package], cwd=folder, check=True)
    subprocess.run(["dpkg", "-x", next(folder.glob(f"{package}_*.deb")), folder], check=True)
    return folder / "usr/share/doc"


def lay_out(folder: Path) -> None:
    if (folder / "reads30x.fq.gz").exists():  # made last
        return
    if not shutil.which("art_illumina"):
        sys.exit("error: the reads are made by ART; apt-get install art-nextgen-simulation-tools")
    bacteria = folder / "bact20"
    bacteria.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        for path in _unpack("ragout-examples", work).glob("ragout/examples/*/references/*.fasta.gz"):
            shutil.copy(path, bacteria)
        for path in _unpack("kleborate-examples", work).glob("kleborate/examples/data/*.fna.xz"):
            packed = gzip.compress(lzma.decompress(path.read_bytes()), 6, mtime=0)
            (bacteria / path.name.replace(".fna.xz", ".fasta.gz")).write_bytes(packed)
        shutil.copy(
            _unpack("smalt-examples", work) / "smalt/test/data/hs37chrXtrunc.fa.gz", folder / "chrX.fa.gz"
        )
        (work / "k12.fa").write_bytes(gzip.decompress((bacteria / "MG1655-K12.fasta.gz").read_bytes()))
        simulation = ["art_illumina", "-ss", "HS25", "-l", "150", "-f", "30", "-rs", "1", "-na", "-q"]
        subprocess.run(
            [*simulation, "-i", work / "k12.fa", "-o", folder / "reads30x"], check=True, capture_output=True
        )
    subprocess.run(["gzip", "-nkf", folder / "reads30x.fq"], check=True)


if __name__ == "__main__":
    lay_out(Path(sys.argv[1]))
