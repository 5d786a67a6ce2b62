"""Reports: what was earned, used and is still owed. docs/reports.md defines each figure."""
