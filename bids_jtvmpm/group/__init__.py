"""The group level: records in, and tables, mean maps and a page out."""
