"""Counts, for each sequence, the k-mer positions found in each genome."""

import functools
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from obikmer_store.arrays import Array, PathLike
from obikmer_store.errors import ParameterError
from obikmer_store.formats import inputs as input_files
from obikmer_store.formats import text
from obikmer_store.formats.fastx import Sequences
from obikmer_store.formats.inputs import Input
from obikmer_store.formats.output import Output, write_blocks
from obikmer_store.formats.text import Texts
from obikmer_store.kernels import dna
from obikmer_store.ops.reader import Reader
from obikmer_store.ops.search import FIRST_COLUMN, N_FOUND, N_KMERS, Searcher, Window
from obikmer_store.pipeline.resources import Resources
from obikmer_store.pipeline.threads import Pool
from obikmer_store.settings import check_choice, check_fraction

FORMATS = ("tsv", "jsonl", "fasta")
_TEXT_BYTES = 1 << 21  # formatted at once


@dataclass(frozen=True)
class QueryResult:
    """int64 arrays with a row for each sequence. `counts` has a column for each genome."""

    n_kmers: Array
    n_found: Array
    counts: Array
    names: list[str] | None = None
    detail: list[Array] | None = None  # for each sequence, uint32[length - k + 1, genomes]


class Tallied(NamedTuple):
    records: Sequences
    tally: Array


def passes(tally: Array, min_fraction: float) -> Array:
    """Whether at least this share of each record's k-mers was found. Without k-mers, the share is 0."""
    enough: Array = tally[:, N_FOUND] / np.maximum(tally[:, N_KMERS], 1) >= min_fraction
    return enough


def tally_files(
    searcher: Searcher, files: list[Input], whole: bool, pool: Pool, resources: Resources
) -> Iterator[Tallied]:
    """Every record once, in order. Unless `whole`, only the headers of the records are of use."""

    def batches() -> Iterator[Sequences]:
        total, done = None if any(f.size is None for f in files) else sum(f.size or 0 for f in files), 0
        for file in files:
            for batch in file.sequences(
                searcher.stored.shape.k, None if whole else searcher.k - 1, resources.buffer_bytes
            ):
                resources.report("Searching", done + file.consumed, total)
                yield from batch.split(searcher.most_rows)
            done += file.consumed

    carried = None
    for batch, tally in pool.map(
        lambda batch: Tallied(batch, searcher.tally(batch.codes, batch.starts)), batches()
    ):
        if batch.continued:
            tally[0] += carried
        if batch.unfinished:  # such a batch has just the one record
            carried = tally[0]
        else:
            yield Tallied(batch, tally)


def _result(tally: Array, names: list[str] | None = None, detail: list[Array] | None = None) -> QueryResult:
    return QueryResult(tally[:, N_KMERS], tally[:, N_FOUND], tally[:, FIRST_COLUMN:], names, detail)


def query(
    reader: Reader, sequences: Iterable[str | bytes] | str | bytes, mismatch: bool, detail: bool
) -> QueryResult:
    listed = [sequences] if isinstance(sequences, str | bytes) else list(sequences)
    if not all(issubclass(kind, str | bytes) for kind in set(map(type, listed))):
        raise ParameterError("sequences must be strings; for files use `query_files`")
    letters = [s.encode("ascii", "replace") if isinstance(s, str) else s for s in listed]
    lengths = np.fromiter(map(len, letters), np.int64, len(letters))
    starts = np.cumsum(lengths + 1) - lengths - 1
    codes = np.frombuffer(b"\n".join(letters).translate(dna.CODE_OF_LETTER.tobytes()), np.uint8)
    searcher = reader.searcher(mismatch)
    tally = np.zeros((len(starts), FIRST_COLUMN + reader.stored.n_columns), np.int64)

    def task(window: Window) -> tuple[int, Array]:
        return window.first_record, searcher.tally_window(window)

    with reader.search_pool() if len(codes) > searcher.most_rows else Pool(1) as pool:
        for first, part in pool.map(task, searcher.windows(codes, starts)):
            tally[first : first + len(part)] += part
    spans = zip(starts, starts + lengths, strict=True)
    return _result(
        tally, detail=[searcher.detail(codes[start:end]) for start, end in spans] if detail else None
    )


def query_files(
    reader: Reader, inputs: PathLike | Iterable[PathLike], mismatch: bool
) -> Iterator[QueryResult]:
    resources = reader.resources()
    with input_files.opened(inputs) as files, reader.search_pool() as pool:
        for records, tally in tally_files(reader.searcher(mismatch), files, False, pool, resources):
            yield _result(
                tally, [name.decode() for name in records.headers.first_words()[0].utf8().to_list()]
            )


@dataclass(frozen=True)
class Report:
    """Formats the records that have at least `min_fraction` of their k-mers found."""

    searcher: Searcher
    columns: list[str]
    format: str
    min_fraction: float
    detail: bool

    @functools.cached_property
    def _keys(self) -> list[bytes]:
        return [json.dumps(label, ensure_ascii=False).encode() + b":" for label in self.columns]

    def _json(self, lead: Texts, tally: Array, end: bytes) -> Texts:
        before = [b",", b',"genomes":{']
        glue = [b'"n_kmers":', b',"n_found":', *(before[i == 0] + key for i, key in enumerate(self._keys))]
        return text.rows(lead, tally, [*glue, (b"}" if self._keys else b',"genomes":{}') + end])

    def _detail(self, codes: Array) -> bytes:
        values = self.searcher.detail(codes)
        lists = (text.rows(None, column[:, None], [b"", b","]).blob[:-1].tobytes() for column in values.T)
        return (
            b',"detail":{'
            + b",".join(key + b"[" + body + b"]" for key, body in zip(self._keys, lists, strict=True))
            + b"}}\n"
        )

    def lines(self, tallied: Tallied) -> Array:
        records, tally = tallied
        chosen = np.flatnonzero(passes(tally, self.min_fraction)) if self.min_fraction else slice(None)
        names, descriptions = records.headers.take(chosen).first_words()
        names, tally = names.utf8(), tally[chosen]
        if self.format == "tsv":
            return text.table_rows(names, tally)
        starts, ends = records.starts[chosen], records.ends[chosen]
        if self.format == "fasta":
            assert records.letters is not None
            lead = text.join(b">", names, b' {"definition":"', descriptions.utf8().json_escaped(), b'",')
            return text.join(
                self._json(lead, tally, b"}\n"), Texts(records.letters, starts, ends), b"\n"
            ).blob
        summaries = self._json(
            text.join(b'{"query":"', names.json_escaped(), b'",'), tally, b"" if self.detail else b"}\n"
        )
        if not self.detail:
            return summaries.blob
        details = [self._detail(records.codes[start:end]) for start, end in zip(starts, ends, strict=True)]
        return text.join(summaries, text.texts_of(details)).blob


def write_query(
    reader: Reader,
    inputs: PathLike | Iterable[PathLike],
    output: Output,
    format: str | None,
    min_fraction: float,
    detail: bool,
    mismatch: bool,
) -> None:
    format = check_choice("format", format or ("jsonl" if detail else "tsv"), FORMATS)
    if detail and format != "jsonl":
        raise ParameterError("--detail is written as JSON; use --format jsonl")
    resources, searcher = reader.resources(), reader.searcher(mismatch)
    report = Report(searcher, reader.columns, format, check_fraction("min fraction", min_fraction), detail)
    header = text.table_line(["query", "n_kmers", "n_found", *reader.columns]) if format == "tsv" else b""
    with input_files.opened(inputs) as files, reader.search_pool() as pool:
        tallied = tally_files(searcher, files, detail or format == "fasta", pool, resources)
        if format != "tsv":  # labels, and values by position, make these lines long
            tallied = _in_smaller_batches(tallied, report)
        write_blocks(output, header, pool.map(report.lines, tallied))


def _in_smaller_batches(tallied: Iterator[Tallied], report: Report) -> Iterator[Tallied]:
    for records, tally in tallied:
        n_values = len(report.columns) * (len(records.codes) // len(tally) if report.detail else 1)
        step = max(1, _TEXT_BYTES // (1 + 4 * n_values + sum(map(len, report.columns))))
        for first, part in zip(range(0, len(tally), step), records.split(step), strict=True):
            yield Tallied(part, tally[first : first + step])
