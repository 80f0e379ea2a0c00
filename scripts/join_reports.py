"""Join reports into one page: join_reports.py FOLDER NAME..."""

import sys
from pathlib import Path

from dgnn.report import combine

if __name__ == "__main__":
    folder, names = Path(sys.argv[1]), sys.argv[2:]
    pages = {f"make {name}": folder / name / "index.html" for name in names}
    print("Wrote", combine("The paper, reproduced with dgnn", pages, folder / "paper.html"))
