"""Controllers, schedules and PIDs as JSON. The format is described in docs/file-format.md."""
