"""What the examples share: their command line, and the real series from statsmodels."""

import argparse
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def arguments(description: str | None) -> argparse.Namespace:
    """`--out` is the folder for pictures, and `--quick` a small run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the pictures")
    parser.add_argument("--quick", action="store_true", help="a small run, for testing")
    return parser.parse_args()


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"Saved {folder / name}.png")


def weekly_co2() -> Any:
    """CO2 at Mauna Loa in ppm, 1958 to 2001 (Keeling and Whorf): a pandas Series with gaps."""
    from statsmodels.datasets import co2

    return co2.load_pandas().data["co2"]


YEARS_PER_WEEK = 7 / 365.25
