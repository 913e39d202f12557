"""The format of result files, which docs/file-format.md describes. Each section has a module."""

from .document import FilePath, digest, read_document, sealed, write_atomically, write_document
from .fields import Document, Field
from .record import STATUS_NAMES, UNPROVED, read_record, write_record

__all__ = [
    "STATUS_NAMES",
    "UNPROVED",
    "Document",
    "Field",
    "FilePath",
    "digest",
    "read_document",
    "read_record",
    "sealed",
    "write_atomically",
    "write_document",
    "write_record",
]
