"""A text file of measured values over frequency."""

import re
from pathlib import Path

from sparsemor.errors import InputError
from sparsemor.io.blobs import Blob, reading
from sparsemor.io.formats.text import decode, number_rows
from sparsemor.terms.coefficients import Coefficient, coefficient_of


def read(path: Path) -> Coefficient:
    """Each line has ω in rad/s, the real part and the imaginary part, with spaces or commas."""
    with reading(str(path)), Blob.of(path).open() as file:
        text = decode(file.read())
        if error := re.search(r"#(?:N/A|[A-Z/0]+[!?])", text):  # it would pass for a comment
            raise InputError(f"it holds the spreadsheet error {error[0]}.")
        rows = number_rows(re.sub(r"(?<=[\d.])[ \t]*,[ \t]*(?=[^\s,])", " ", text))
        if rows.shape[1] != 3:
            raise InputError(
                "it needs three columns: ω in rad/s, and the real and the imaginary part."
            )
        return coefficient_of(rows)
