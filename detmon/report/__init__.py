"""What people see of detmon: the pages, live or as one file, and the daily mail."""

from detmon.report.mailer import Ledger, Mailer
from detmon.report.pages import PATHS, render_page, write_report
from detmon.report.sketch import Sketch
from detmon.report.smtp import MailError

__all__ = ["PATHS", "Ledger", "MailError", "Mailer", "Sketch", "render_page", "write_report"]
