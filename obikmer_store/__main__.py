"""`python -m obikmer_store` is the `obikmer` command."""

from obikmer_store.cli.main import main

main()
