"""One self-contained HTML page about a run or a study."""

from gmmf.analysis.report.page import write_report

__all__ = ["write_report"]
