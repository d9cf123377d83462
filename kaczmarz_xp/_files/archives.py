"""The members of tar and zip archives, read in memory."""

import functools
import re
import tarfile
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from .sources import Source, require_expansion, unpack

_NO_DATA = re.compile(
    r"\.|(readme|licen[cs]e|notice|citation)\b|.*\.(md|pdf|html?|png|jpe?g)$", re.I
)


def tar_members(source: Source) -> list[Source]:
    """Of a SuiteSparse download, only the matrices."""
    members, expanded = [], 0
    with source.open() as stream, tarfile.open(fileobj=stream) as archive:
        for member in archive:
            expanded += member.size + tarfile.BLOCKSIZE
            require_expansion(expanded, source)
            name = PurePosixPath(member.name).name
            if member.isfile() and not _NO_DATA.match(name):
                open_member: Any = functools.partial(archive.extractfile, member)
                members.append(unpack(Path(name), open_member, source))
        # Reading to the end checks the checksum of a compressed archive.
        while padding := archive.fileobj.read(1 << 20):
            expanded += len(padding)
            require_expansion(expanded, source)
    return [member for member in members if member.path.suffix in (".mtx", ".rb")] or members


def zip_format(source: Source) -> str:
    """NumPy and Excel write zip archives too."""
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        require_expansion(
            sum(own.file_size for own in archive.infolist() if own.compress_type), source
        )
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "an Excel workbook"
    is_npz = source.path.suffix.lower() == ".npz" or all(n.endswith(".npy") for n in names)
    return "NumPy .npz" if is_npz else "zip"


def zip_members(source: Source) -> list[Source]:
    members = []
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        require_expansion(sum(member.file_size for member in archive.infolist()), source)
        for member in archive.infolist():
            name = PurePosixPath(member.filename).name
            if member.flag_bits & 1:
                raise ValueError("it is locked by a password")
            if not member.is_dir() and not _NO_DATA.match(name):
                members.append(unpack(Path(name), functools.partial(archive.open, member), source))
    return members


def by_name(members: list[Source]) -> dict[str, Source]:
    """SuiteSparse's name.mtx and name_b.mtx become name.A and name.b."""
    stems = sorted((member.path.stem for member in members), key=len)
    if len({*stems}) < len(stems):
        if len({member.path for member in members}) < len(members):
            raise ValueError("it holds two files of one name, in different folders: unpack it")
        return {member.path.name: member for member in members}
    if not all(stem.startswith(f"{stems[0]}_") for stem in stems[1:]):
        return {member.path.stem: member for member in members}
    return {
        f"{stems[0]}.{member.path.stem.removeprefix(stems[0])[1:] or 'A'}": member
        for member in members
    }
