"""Where the project's files are."""

from pathlib import Path

SUPPORT = Path(__file__).absolute().parent
FIXTURES = SUPPORT.parent / "fixtures"
ROOT = SUPPORT.parent.parent
