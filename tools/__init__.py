"""Tools for working on the project. Run them from its root, as `python -m tools.NAME`."""
