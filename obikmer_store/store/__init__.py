"""The catalog, segments and transactions: all SQL and all index files, no k-mer logic."""
