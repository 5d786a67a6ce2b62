"""A file for each area of the menu, or for each large part of one."""
