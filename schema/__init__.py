"""The catalog's SQL: numbered migrations, applied in order. The highest number is the format version."""
