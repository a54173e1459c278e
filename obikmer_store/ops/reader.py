"""An open index with the resources to read it: what every reading operation starts from."""

from typing import NamedTuple

from obikmer_store.arrays import PathLike
from obikmer_store.ops.search import Searcher
from obikmer_store.pipeline.resources import ResourceOptions, Resources, choose_resources
from obikmer_store.pipeline.stored import Stored
from obikmer_store.pipeline.threads import Pool
from obikmer_store.settings import SET_COLUMN
from obikmer_store.store.snapshot import Snapshot


class Reader(NamedTuple):
    snapshot: Snapshot
    stored: Stored
    options: ResourceOptions

    @property
    def columns(self) -> list[str]:
        return [SET_COLUMN] if self.snapshot.parameters.mode == "set" else self.snapshot.labels

    def resources(self, at_least: int = 0) -> Resources:
        return choose_resources(self.options, self.snapshot.resident_bytes, at_least)

    def searcher(self, mismatch: bool = False) -> Searcher:
        return Searcher(self.stored, self.resources().buffer_bytes, mismatch)

    def search_pool(self) -> Pool:
        return Pool(self.resources().workers(self.searcher().worker_bytes))


def open_reader(path: PathLike, options: ResourceOptions) -> Reader:
    snapshot = Snapshot(path)
    return Reader(snapshot, Stored(snapshot.layout, snapshot.mapped), options)
