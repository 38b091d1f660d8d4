"""The `torchem` command: arguments, configuration, messages and exit codes."""
