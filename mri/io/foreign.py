"""Files that we do not read: what each is, and how to convert it."""

import re

_NASTRAN = "with pyNastran, and write it with scipy.io.mmwrite"
_SHEET = "a spreadsheet: save the sheet with the matrix as CSV"
_OP4 = f"a Nastran OUTPUT4 file: read the matrix by read_op4 {_NASTRAN}"
_SIGNATURES = {
    rb"PK.*(\[Content_Types\]\.xml|mimetype)|\xd0\xcf\x11\xe0": _SHEET,
    rb"PK[\x03\x05]": "a zip archive: unpack it, and name the matrix's own file",
    rb"BZh\d|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|.{257}ustar": "an archive: unpack it first",
    rb"\x89HDF": "an HDF5 file, but not MATLAB's: read it with h5py, and write it with numpy.save",
    rb"( +-?\d+){4}[A-Za-z][^\n]*\dP,\d+[ED]\d+\.\d+": _OP4,
    rb"(.*\n)?DMIG[ ,*]": f"Nastran's DMIG input: read it by read_bdf and get_matrix {_NASTRAN}",
    rb"(#[^\n]*\n)?# name: ": "Octave's text format: write it again with save -v7",
}
_SUFFIXES = {".op4": _OP4, ".op2": f"a Nastran OUTPUT2 file: read it by read_op2 {_NASTRAN}"}


def recognise(head: bytes, suffix: str) -> str | None:
    """What to say of a file that begins so."""
    for signature, advice in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return f"this is {advice}"
    return f"this is {_SUFFIXES[suffix]}" if suffix in _SUFFIXES else None
