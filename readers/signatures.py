"""Names the files that people take for a table, and that are none."""

import re

from gossip_learning.protocol.errors import InputError

HEAD = 2048
_EXPORT = "export its table as CSV"
_BINARY = {
    rb".{257}ustar[ \0]": "a tar archive; unpack it and name the table",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive; unpack it and name the table",
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|\x1f\x9d": "compressed with zstd, lz4 or .Z; unpack it",
    rb"%PDF-": f"a PDF document; {_EXPORT}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP": "an image",
    rb"SQLite format 3\0": f"an SQLite database; {_EXPORT}",
    rb"ARROW1\0|FEA1": f"an Arrow or Feather file; {_EXPORT}",
    rb"MATLAB \d": f"a MATLAB file; {_EXPORT}",
    rb"\x89HDF|CDF[\x01\x02]": f"an HDF5 or netCDF file; {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy array; {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a Python pickle; {_EXPORT}",
    rb"RD[XA][23]\n|X\n\0\0\0": f"an R data file; {_EXPORT}",
    rb"\$FL[23]@|<stata_dta>|.{84}SAS FILE|HEADER RECORD\*": f"SPSS, Stata or SAS data; {_EXPORT}",
    rb"\x7fELF|MZ\x90\0": "a program",
}
_TEXT = {
    r"(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)*<(!doctype html|html|head|body|meta|table)[\s>]": (
        "a web page (HTML), not a table; download the raw file, or save the table as CSV"
    ),
    r"<\?xml\s|<(\w+)[^>\n]*>\s*<\w.*</\w": f"an XML document; {_EXPORT}",
    r"version \S+git-lfs\S+\s+oid ": "a Git LFS pointer, not the data; fetch it with git lfs pull",
    r"(\.\./)*(\.git)?/annex/objects/": "a git-annex pointer, not the data; run git annex get",
    r"\{\\rtf": f"an RTF document; {_EXPORT}",
    r'\{\s*"cells":.*"cell_type"': "a Jupyter notebook",
    r"40[134]: [a-z ]+\s*\Z": "a server's error message; download the file again",
}


def refuse_binary(data: bytes) -> None:
    for signature, what in _BINARY.items():
        if re.match(signature, data[:HEAD], re.DOTALL):
            raise InputError(f"it is {what}")


def refuse_text(head: str) -> None:
    for signature, what in _TEXT.items():
        if re.match(signature, head.lstrip()[:HEAD], re.DOTALL | re.IGNORECASE):
            raise InputError(f"it is {what}")
