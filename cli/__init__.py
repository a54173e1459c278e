"""The `obikmer` command: parse, call the library, print."""
