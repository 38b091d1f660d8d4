"""The members that a `Committee` builds for a table when it is given no network."""
