"""Correct digits on NIST's certified regressions, beside LAPACK's gelsy."""

from accuracy.nist import NAMES, all_digits

from .common import data_file, table

if __name__ == "__main__":
    rows = (
        [name, *(f"{count:.1f}" for count in all_digits(data_file(f"nist/{name}.dat")))]
        for name in NAMES
    )
    table("nist", ["regression", "lstsq, dense", "lstsq, CSR", "gelsy"], rows)
