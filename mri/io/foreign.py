"""Files that we do not read: what each is, and how to convert it."""

import re

_SHEET = "a spreadsheet: save the sheet with the matrix as CSV"
_FULL = (
    "an Ansys .full file: in APDL, export each matrix by *SMAT,K,D,IMPORT,FULL,file.full,STIFF "
    "(or MASS, or DAMP) and then *EXPORT,K,MMF,K.mtx"
)
_SIGNATURES = {
    rb"PK.*(\[Content_Types\]\.xml|mimetype)|\xd0\xcf\x11\xe0": _SHEET,
    rb"PK[\x03\x05]": "a zip archive: unpack it, and name the matrix's own file",
    rb"BZh\d|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|.{257}ustar": "an archive: unpack it first",
    rb"\x89HDF": "an HDF5 file, but not MATLAB's: read it with h5py, and write it with numpy.save",
    rb"d\0\0\0.{4}\x04\0\0\0": _FULL,  # A header of 100 words, and the file's number.
    rb"(#[^\n]*\n)?# name: ": "Octave's text format: write it again with save -v7",
}
_SUFFIXES = {
    ".full": _FULL,
    ".op2": "a Nastran OUTPUT2 file: write the matrices by OUTPUT4, or punch them as DMIG",
}
"""Of binary files."""


def recognise(head: bytes, suffix: str) -> str | None:
    """What to say of a file that begins so."""
    for signature, advice in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return f"this is {advice}"
    return f"this is {_SUFFIXES[suffix]}" if suffix in _SUFFIXES and b"\0\0" in head else None
