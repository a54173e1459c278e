"""Turns GenBank flat files into FASTA, line for line, so that the parser's line numbers stay right."""

import re
from collections.abc import Iterable, Iterator

from obikmer_store.errors import InputError
from obikmer_store.formats.lines import whole_lines

_KEYWORD = re.compile(rb"^(?:\xef\xbb\xbf)?(LOCUS(?=\s)|ORIGIN(?=\s)|//)[ \t]*(\S*).*", re.MULTILINE)
_NOT_NEWLINE = bytes(set(range(256)) - {10})


def as_fasta(name: str, buffers: Iterable[bytes]) -> Iterator[bytes]:
    """Each record is named after its LOCUS. One without an ORIGIN is empty."""
    section = b"//"
    for line, text in whole_lines(name, buffers):
        parts, position = [], 0
        for match in [*_KEYWORD.finditer(text), None]:
            before = text[position : match.start() if match else len(text)]
            parts.append(before.translate(None, b"0123456789 " if section == b"ORIGIN" else _NOT_NEWLINE))
            if match:
                if (match[1] == b"LOCUS") != (section == b"//"):
                    place = line + text.count(b"\n", 0, match.start())
                    raise InputError(
                        name, "a GenBank record lacks its LOCUS or its closing //; mend it", place
                    )
                section, position = match[1], match.end()
                parts.append(b">" + match[2] if section == b"LOCUS" else b"")
        yield b"".join(parts)
    if section != b"//":
        raise InputError(name, "the last GenBank record is cut before its closing //; get the file again")
